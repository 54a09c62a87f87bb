"""`Session`: many scenes, or one endless strip, on a back end that stays warm."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rhopnn.api.delivery import deliver
from rhopnn.api.keywords import takes
from rhopnn.api.options import ApplyOptions
from rhopnn.runs.choices import PathLike, as_path
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request, as_bundle
from rhopnn.runs.result import Result
from rhopnn.runs.warm import WarmBackend
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.streaming.lifetime import Closable
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.io.inputs import Sources

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rhopnn.runs.streams import Streams
    from rhopnn_runtime.streaming.stream import Stream


class Session(Closable):
    """Keeps the back end, its kernels and its self-checks warm between calls. It needs no torch.

    Use it in a `with` block, or call `close`. Calls from several threads run one after another.
    Assign to `bundle` to go on with other weights in the same engine.

    Args:
        bundle: A Bundle, or the path of one. Default: the weights that come with rhopnn.
        options: Any keywords of `rhopnn.apply`, which then hold for every call.

    Raises:
        InputError: The bundle or an option cannot be used.

    Example:
        with rhopnn.Session("scene.safetensors") as session:
            sharp = session.apply("other.mat")
    """

    def __init__(
        self, bundle: Bundle | PathLike | None = None, **options: Unpack[ApplyOptions]
    ) -> None:
        if unknown := sorted(set(options) - ApplyOptions.__optional_keys__):
            raise TypeError(f"Session() got an unexpected keyword argument {unknown[0]!r}")
        self._request, self._options, self.bundle = Request(options), options, bundle
        self._warm, self._lock = WarmBackend(), threading.Lock()
        self._streams: Streams | None = None
        self._closing = weakref.finalize(self, self._warm.close)

    @property
    def bundle(self) -> Bundle | None:
        return self._bundle

    @bundle.setter
    def bundle(self, bundle: Bundle | PathLike | None) -> None:
        self._bundle = None if bundle is None else as_bundle(bundle).in_memory()

    @takes(ApplyOptions)
    def apply(
        self,
        hs: Sources,
        pan: Sources | None = None,
        *,
        output: PathLike | None = None,
        **options: Unpack[ApplyOptions],
    ) -> Result | np.ndarray:
        """Gives what `rhopnn.apply` gives.

        Args:
            hs: The hyperspectral cube, as `rhopnn.apply` takes it.
            pan: The guide. Default: the one that `hs` holds.
            output: The file to write. Default: none.

        Returns:
            With `output`, a Result, and else the sharpened cube.

        Raises:
            InputError: A file or an option cannot be used, or the session is closed.
        """
        with self._lock:
            self._check_open()
            request = Request({**self._options, **options, "no_tune": self.bundle is None})
            return deliver(Job(request, hs, pan, as_path(output), self.bundle), hs, pan, self._warm)

    def stream(
        self,
        strips: Iterable[Any],
        *,
        lines: int | None = None,
        bands: str | Sequence[int] | None = None,
        mixes: Any = None,
        networks: int | None = None,
        copy: bool = True,
        columns: int | None = None,
        max_lead: int | None = None,
        bad_elements: Any = None,
    ) -> Stream:
        """Sharpens a push-broom sensor's lines as they arrive, and follows its shift and exposure.

        A session has one stream at a time, so a new one ends the one before.

        Args:
            strips: Pairs of the cube's lines and the guide's lines over the same ground, each as
                (bands, lines, columns). They may have any height. A third item makes it a numbered
                strip: the pair of the two first lines' numbers, from 0.
            lines: The HS lines in one tile. More are faster, but take more memory and come out
                later. Default: 16, or fewer if `max_memory` needs that.
            bands: The bands to give, counted from 1. Default: the session's, or else all.
            mixes: Weighted sums to give in place of bands, as float32: a matrix with a row for each
                sum and a column for each band of the cube. Default: none.
            networks: How many of the components go through the network. 0 is the fastest. Default:
                the session's, or else 3.
            copy: If False, each array is good only until the next one. Default: True.
            columns: The HS pixels in one line. With it, the engine is ready before the first
                strip. Default: those of the first strip.
            max_lead: By how many HS lines one image may run ahead, and a line may be late. Default:
                256.
            bad_elements: An array of (bands, columns), or the path of a .npy file, that is not 0
                for each detector element whose values are to be replaced. Default: none.

        Returns:
            An iterator of sharp (bands, lines, columns) arrays. Its `delay` is the most HS lines
            by which it lags. Its `health` and its spectral `errors` describe the last array.

        Raises:
            InputError: The bundle cannot be streamed. The iterator raises it for a strip of the
                wrong width, band count or type, and can then go on with the next one.
        """
        from rhopnn.runs.streams import Streams  # only a stream needs the exporter

        with self._lock:
            self._check_open()
            if self.bundle is None:
                raise InputError(
                    "a stream needs a bundle of its sensor; make one with `rhopnn tune`, or "
                    "without torch with `rhopnn sharpen --no-tune --save-bundle`"
                )
            if self._streams is None:
                self._streams = Streams(self._request)
                self._closing_streams = weakref.finalize(self, self._streams.close)
            given = {"lines": lines, "bands": bands, "mixes": mixes, "networks": networks}
            given |= {"copy": copy, "columns": columns, "max_lead": max_lead}
            return self._streams.open(
                self.bundle, strips, given | {"bad_elements": bad_elements}, self
            )

    def close(self) -> None:
        """Frees the back end, and ends the stream."""
        with self._lock:
            if self._streams:
                self._closing_streams()
            self._closing()
