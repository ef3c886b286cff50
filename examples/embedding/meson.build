project('many-lyapunov', 'c', 'cython')

py = import('python').find_installation(pure: false)
kronfast_include = run_command(py, '-c', 'import kronfast; print(kronfast.get_include())', check: true).stdout().strip()

# There is nothing to link: the functions are found when the module is imported.
py.extension_module('many_lyapunov', 'many_lyapunov.pyx', cython_args: ['-I', kronfast_include], install: true)
