modules = ['bands', 'structures', 'terms', 'axb_system', 'iterations', 'preconditioner', 'krylov']

py.install_sources('__init__.py', subdir: 'kronfast/_kernels/systems')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  sources += {f'systems.@name@': source}
  py.extension_module(name, source, c_args: f'systems.@name@' in hot_modules ? hot_args : [], kwargs: extension,
                      subdir: 'kronfast/_kernels/systems')
endforeach
