import sysconfig

from setuptools import setup

# One abi3 wheel serves every CPython from 3.10, except the free-threaded builds, which have no such ABI.
is_free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    cffi_modules=["csrc/build.py:builder"],
    options={} if is_free_threaded else {"bdist_wheel": {"py_limited_api": "cp310"}},
)
