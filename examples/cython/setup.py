from Cython.Build import cythonize
from setuptools import Extension, setup

import vcfast

extension = Extension("smoother", ["smoother.pyx"], include_dirs=[vcfast.get_include()])
setup(name="smoother", ext_modules=cythonize([extension]), install_requires=["vcfast"])
