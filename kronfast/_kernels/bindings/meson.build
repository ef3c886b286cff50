modules = [
  'buffers', 'batches', 'constants', 'dense', 'equations', 'khatri_rao', 'kronecker', 'krylov', 'openmp', 'polynomials',
  'products', 'riccati', 'schur', 'systems', 'team', 'testing', 'xla',
]

py.install_sources('__init__.py', subdir: 'kronfast/_kernels/bindings')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  py.extension_module(name, source, kwargs: extension, subdir: 'kronfast/_kernels/bindings')
  py.install_sources(f'@name@.pyi', subdir: 'kronfast/_kernels/bindings')
endforeach
