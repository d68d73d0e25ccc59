from setuptools import Extension, setup

import vcfast

extension = Extension("trend", ["trend.c"], include_dirs=[vcfast.get_include()])
setup(name="trend", ext_modules=[extension], install_requires=["vcfast"])
