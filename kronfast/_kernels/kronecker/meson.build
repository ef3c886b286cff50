modules = [
  'assembly', 'diagonals', 'gates', 'modes', 'contraction', 'normal_equations', 'substitution',
  'refined_substitution', 'factor_condition', 'factoring', 'driver', 'batch',
]

py.install_sources('__init__.py', subdir: 'kronfast/_kernels/kronecker')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  sources += {f'kronecker.@name@': source}
  py.extension_module(name, source, c_args: f'kronecker.@name@' in hot_modules ? hot_args : [], kwargs: extension,
                      subdir: 'kronfast/_kernels/kronecker')
endforeach
