modules = [
  'balancing', 'hessenberg', 'replay', 'sweeps', 'qr_iteration', 'deflation', 'schur_form', 'hermitian', 'division',
  'reduction',
]

py.install_sources('__init__.py', subdir: 'kronfast/_kernels/schur')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  sources += {f'schur.@name@': source}
  py.extension_module(name, source, c_args: f'schur.@name@' in hot_modules ? hot_args : [], kwargs: extension,
                      subdir: 'kronfast/_kernels/schur')
endforeach
