py.install_sources('__init__.py', subdir: f'kronfast/_kernels/@set@')
foreach module, sets : hot_modules
  if set in sets
    py.extension_module(module.split('.')[1], sources[module], c_args: hot_args + set_args, kwargs: extension,
                        subdir: f'kronfast/_kernels/@set@')
  endif
endforeach
