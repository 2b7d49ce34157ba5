import numba

from torch_oem.kernels import compiling, cycle


def test_only_the_slow_compilation_is_announced(caplog):
    caplog.set_level("INFO", "torch_oem")
    for name, notices in [("helper", 0), (cycle.advance.__name__, 1)]:

        def function():
            return 1

        function.__name__ = name
        numba.njit(pipeline_class=compiling._ShortLoops)(function)()
        assert caplog.text.count("Compiling") == notices
