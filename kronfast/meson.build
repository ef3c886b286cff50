py.install_sources('__init__.py', '_config.py', '_numba.py', 'cython_api.pxd', 'py.typed', subdir: 'kronfast')
foreach package : [
  '_common', '_derivatives', '_equations', '_kronecker', '_ode', '_operators', '_systems', 'dask', 'jax', 'torch',
]
  install_subdir(package, install_dir: py.get_install_dir() / 'kronfast', install_tag: 'python-runtime',
                 exclude_directories: '__pycache__')
endforeach

subdir('_kernels')

py.extension_module(
  'cython_api',
  custom_target(input: 'cython_api.pyx', output: 'cython_api.c', depfile: 'cython_api.c.dep', command: cythonize),
  kwargs: extension, subdir: 'kronfast',
)
