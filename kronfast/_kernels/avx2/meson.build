py.install_sources('__init__.py', subdir: 'kronfast/_kernels/avx2')
foreach name : hot_modules
  py.extension_module(name, generated[name], c_args: hot_args + avx2_args, dependencies: libraries,
                      install: true, subdir: 'kronfast/_kernels/avx2')
endforeach
