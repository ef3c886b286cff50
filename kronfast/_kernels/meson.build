# Modules whose own loops take the time. They are built twice, and __init__.py lists them in the same order.
hot_modules = [
  'dense', 'units', 'products', 'substitution', 'balancing', 'hessenberg', 'qr_iteration', 'leaves', 'hammarling',
]
plain_modules = [
  'modes', 'factoring', 'factor_condition', 'refined_substitution', 'kron_solve', 'terms', 'axb_system', 'iterations',
  'triangular', 'deflation', 'schur', 'reduction',
  'conditioning', 'coordinates', 'entrywise', 'solution', 'doubling', 'hessenberg_schur', 'packed', 'equations',
  'cholesky', 'buffers', 'embedded_kronecker', 'embedded_equations',
]
python_modules = ['cpu', 'dense_binding', 'kronecker_binding', 'equations_binding', 'systems_binding']

generated = {}
foreach name : hot_modules + plain_modules + python_modules
  generated += {
    name: custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize),
  }
  py.extension_module(name, generated[name], c_args: name in hot_modules ? hot_args : [], dependencies: libraries,
                      install: true, subdir: 'kronfast/_kernels')
endforeach

py.install_sources('__init__.py', subdir: 'kronfast/_kernels')
foreach name : python_modules
  py.install_sources(f'@name@.pyi', subdir: 'kronfast/_kernels')
endforeach

if build_avx2
  subdir('avx2')
endif
