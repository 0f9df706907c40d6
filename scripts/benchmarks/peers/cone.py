"""RTK's and mbirjax's cone-beam reconstructions, at a range of settings."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchprior as tp

Run = Callable[[], Tensor]
_COUPLING = 2.0  # of ADMM
_MORE = 9  # slices past each end of the volume, which the outer rays cross


class Rtk:
    """The scanner `cone` in RTK's terms. Its axis is y, and its z is our -y."""

    def __init__(self, cone: tp.ConeBeam, more: int = 0) -> None:
        import itk

        self.itk, self.cone, self.more = itk, cone, more
        self.kind, self.geometry = (
            itk.Image[itk.F, 3],
            itk.RTK.ThreeDCircularProjectionGeometry.New(),
        )
        middle = cone.middle if cone.center is None else cone.center
        self._corner = [-middle * cone.bin_size, -cone.center_row * cone.bin_size, 0.0]
        for angle in cone.angles.tolist():
            self.geometry.AddProjection(
                cone.source_origin, cone.source_detector, math.degrees(angle)
            )

    def volume(self, x: Tensor | None = None) -> Any:
        depth, *plane = self.cone.shape
        x = torch.zeros(depth + 2 * self.more, *plane) if x is None else x
        image = self.itk.image_from_array(x.transpose(0, 1).flip(0).float().contiguous().numpy())
        image.SetSpacing([self.cone.voxel_size] * 3)
        image.SetOrigin([-(n - 1) / 2 * self.cone.voxel_size for n in image.shape[::-1]])
        return image

    def scan(self, y: Tensor) -> Any:
        image = self.itk.image_from_array(y.float().contiguous().numpy())
        image.SetSpacing([self.cone.bin_size, self.cone.bin_size, 1.0])
        image.SetOrigin(self._corner)
        return image

    def run(self, step: Any, first: Any, second: Any) -> Tensor:
        if hasattr(step, "SetInputProjectionStack"):
            step.SetInputVolume(first)
            step.SetInputProjectionStack(second)
        else:
            step.SetInput(0, first)
            step.SetInput(1, second)
        step.SetGeometry(self.geometry)
        step.Update()
        return torch.from_numpy(self.itk.array_from_image(step.GetOutput()))

    def project(self, x: Tensor) -> Tensor:
        step = self.itk.RTK.JosephForwardProjectionImageFilter[self.kind, self.kind].New()
        return self.run(step, self.scan(torch.zeros(self.cone.data_shape)), self.volume(x))

    def recover(self, step: Any, y: Tensor) -> Tensor:
        # Iterative filters free their inputs, and then need a source that can make them again.
        sources = [self.itk.AbsImageFilter[self.kind, self.kind].New(self.volume())]
        sources += [self.itk.ShiftScaleImageFilter[self.kind, self.kind].New(self.scan(y))]
        x = self.run(step, *[each.GetOutput() for each in sources]).flip(0).transpose(0, 1)
        return x[self.more : len(x) - self.more]

    def fdk(self, y: Tensor) -> Tensor:
        return self.recover(self.itk.RTK.FDKConeBeamReconstructionFilter[self.kind].New(), y)


def rtk(y: Tensor, cone: tp.ConeBeam) -> Iterator[Run]:
    """SART with positivity, and TV by ADMM."""
    own = Rtk(cone, _MORE)

    def sart(steps: int) -> Tensor:
        step = own.itk.RTK.SARTConeBeamReconstructionFilter[own.kind, own.kind].New()
        step.SetNumberOfIterations(steps)
        step.SetLambda(0.8)
        step.SetEnforcePositivity(True)
        return own.recover(step, y)

    def with_tv(strength: float) -> Tensor:
        step = own.itk.RTK.ADMMTotalVariationConeBeamReconstructionFilter[own.kind].New()
        step.SetAL_iterations(10)
        step.SetCG_iterations(4)
        step.SetAlpha(strength)
        step.SetBeta(_COUPLING)
        return own.recover(step, y).relu()

    yield from (partial(sart, steps) for steps in (8, 16))
    yield from (partial(with_tv, strength) for strength in (0.05, 0.1))


def mbirjax(y: Tensor, cone: tp.ConeBeam) -> Iterator[Run]:
    """Its qGGMRF prior. The first run compiles, and the later ones of that size do not."""
    import mbirjax

    depth, *plane = cone.shape
    model = mbirjax.ConeBeamModel(
        tuple(y.shape), cone.angles.numpy(), cone.source_detector, cone.source_origin
    )
    model.set_params(delta_det_channel=cone.bin_size, delta_det_row=cone.bin_size, verbose=0)
    model.set_params(recon_shape=(*plane, depth + 2 * _MORE), delta_voxel=cone.voxel_size)

    def run(sharpness: float, steps: int) -> Tensor:
        np.random.seed(0)
        model.set_params(sharpness=sharpness, positivity_flag=True)
        x, _ = model.recon(y.numpy(), max_iterations=steps, logfile_path=None, print_logs=False)
        return torch.from_numpy(np.array(x)).permute(2, 0, 1).flip(1)[_MORE:-_MORE]

    yield from (partial(run, *each) for each in ((0.0, 15), (1.0, 15), (2.0, 15)))
