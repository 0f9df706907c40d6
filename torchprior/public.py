"""The public names. The package loads them, and with them PyTorch, on first use."""

from torchprior.core.samples import estimate_noise_std
from torchprior.holdout.calibration import Calibration
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.gamma import GammaHyperprior
from torchprior.hyperpriors.generalized import GeneralizedGammaHyperprior
from torchprior.hyperpriors.scatterers import ScattererHyperprior
from torchprior.hyperpriors.sources import SourceHyperprior
from torchprior.hyperpriors.step import Step
from torchprior.instruments.coils import estimate_coil_maps
from torchprior.instruments.diffraction import FourierPtychography, Hologram
from torchprior.instruments.lifetime import FluorescenceLifetime
from torchprior.instruments.mri import bin_spokes, coil_operator
from torchprior.instruments.optics import microscope_psf
from torchprior.instruments.relaxation import DiffusionTensor, ExponentialDecay, InversionRecovery
from torchprior.instruments.tomography import estimate_center, sinogram_from_counts
from torchprior.layers import GSBL, MMVGSBL, FusedGSBL, SeriesGSBL
from torchprior.learned.deep import DeepHyperprior
from torchprior.learned.hyperprior import LearnedHyperprior
from torchprior.learned.multiscale import MultiscaleHyperprior
from torchprior.linalg.cg import ConvergenceWarning, conjugate_gradient
from torchprior.noise.base import NoiseModel, Stabilizer
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.rician import RicianNoise
from torchprior.noise.samples import Samples
from torchprior.noise.speckle import SpeckleNoise
from torchprior.operators.adapters import as_operator
from torchprior.operators.aperture import SyntheticAperture
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import Blur, GaussianBlur
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.downsample import Downsample
from torchprior.operators.fan_beam import FanBeam
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.matrix import Matrix
from torchprior.operators.nonlinear import Nonlinear
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.pointwise import Diagonal, Identity, Mask
from torchprior.operators.radon import Radon
from torchprior.operators.records import ModelWarning, Record
from torchprior.operators.structure import Structure, Weighted
from torchprior.operators.unknown_blur import UnknownBlur
from torchprior.prepared import Prepared
from torchprior.priors.edges import ConcentrationEdge, LocalDifference, ResidualTransform
from torchprior.priors.filter_bank import FilterBank
from torchprior.priors.mixed import MixedDifference
from torchprior.priors.values import SparseValues
from torchprior.priors.values_and_slopes import ValuesAndSlopes
from torchprior.priors.wavelet import Wavelet
from torchprior.solving import solve
from torchprior.training.adaptation import adapt
from torchprior.uncertainty.chains import Chains
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.validation import Validation

__all__ = [
    "GSBL",
    "MMVGSBL",
    "AdaptiveHyperprior",
    "Blur",
    "Calibration",
    "Chains",
    "ConcentrationEdge",
    "ConeBeam",
    "ConvergenceWarning",
    "DeepHyperprior",
    "Diagonal",
    "DiffusionTensor",
    "Downsample",
    "Estimate",
    "ExponentialDecay",
    "FanBeam",
    "FilterBank",
    "FluorescenceLifetime",
    "FourierPtychography",
    "FusedGSBL",
    "GammaHyperprior",
    "GaussianBlur",
    "GaussianNoise",
    "GeneralizedGammaHyperprior",
    "Hologram",
    "Hyperprior",
    "Identity",
    "InversionRecovery",
    "LearnedHyperprior",
    "LinearOperator",
    "LocalDifference",
    "Mask",
    "Matrix",
    "MixedDifference",
    "ModelWarning",
    "MultiscaleHyperprior",
    "NoiseModel",
    "NonUniformFourier",
    "Nonlinear",
    "PartialFourier",
    "PoissonNoise",
    "Posterior",
    "Prepared",
    "Radon",
    "Record",
    "ResidualTransform",
    "RicianNoise",
    "Samples",
    "ScattererHyperprior",
    "SeriesGSBL",
    "SourceHyperprior",
    "SparseValues",
    "SpeckleNoise",
    "Stabilizer",
    "Step",
    "Structure",
    "SyntheticAperture",
    "UnknownBlur",
    "Update",
    "Validation",
    "ValuesAndSlopes",
    "Wavelet",
    "Weighted",
    "adapt",
    "as_operator",
    "bin_spokes",
    "coil_operator",
    "conjugate_gradient",
    "estimate_center",
    "estimate_coil_maps",
    "estimate_noise_std",
    "microscope_psf",
    "sinogram_from_counts",
    "solve",
]
