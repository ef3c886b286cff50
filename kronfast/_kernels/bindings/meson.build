modules = ['buffers', 'dense', 'equations', 'kronecker', 'systems']

py.install_sources('__init__.py', 'dense.pyi', 'equations.pyi', 'kronecker.pyi', 'systems.pyi', subdir: 'kronfast/_kernels/bindings')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  py.extension_module(name, source, kwargs: extension, subdir: 'kronfast/_kernels/bindings')
endforeach
