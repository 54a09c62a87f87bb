import pytest

from rhopnn_runtime import native


@pytest.fixture(scope="module", params=[*native.runnable_builds(), "numpy"])
def build(request):
    """Each build of the native code in turn, and then none."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(native, "is_built", lambda: False)
        else:
            chosen = native.library(request.param)
            patch.setattr(native, "library", lambda build=None: chosen)
        yield request.param
