"""All that differs between the methods. A run resolves one `Method`, and then only reads it."""

from dataclasses import dataclass, field, replace

from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.methods.recipes import Interpolation
from rhopnn_scenes.registration.stages import AROUND_TROUBLE, Stage
from rhopnn_scenes.scene.sample_rule import SampleRule
from rhopnn_scenes.scene.scene import Scene


@dataclass(frozen=True)
class Training:
    """What tuning does that no setting changes."""

    starts_shipped: bool = False  # else the weights roll on from the image before
    has_biases: bool = False
    outer_layer_rate: float = 3  # how much faster the first and the last layer learn
    adam_decay: float = 0.99  # of the squared gradients
    # The estimate starts near e = 0, where the kink of the plain norm would pin the network.
    squares_the_error: bool = True
    # Detail under this variance is not correlated: ρ ignores scale, so the flattest ground would
    # otherwise give the steepest gradients.
    quiet_variance: float = 1e-3
    fixed_patches: bool = False  # the same patches at every step of every band
    keeps_the_switch: bool = True  # whether the hysteresis carries over to the next image
    precision: str = "auto"  # of the network, unless the user names one


@dataclass(frozen=True)
class Method:
    recipe: type[Interpolation]  # what is computed from one image
    scaling: Scaling  # the rule for the network's inputs, as a bundle records it
    sample_rule: SampleRule = field(default_factory=SampleRule)
    stages: tuple[Stage, ...] = AROUND_TROUBLE
    bound: float | None = None  # on each band's spectral error, if it is held to one
    is_strict: bool = False  # whether even a noisy band is held to that
    training: Training | None = None  # None if there is no network
    adds_detail: bool = True
    avoids_trouble: bool = False  # whether masked and wrong ground gets none of the guide's detail
    has_floor: bool = False  # whether a band with no negative value gives none
    finds_components: bool = False  # if only to describe each pixel's spectrum
    mixes_components: bool = False  # else each band is sharpened on its own

    def scaled_for(self, scene: Scene) -> "Method":
        """With the numbers of its scaling rule, for a scene that is about to be tuned on."""
        return replace(self, scaling=self.recipe.measured(self.scaling, scene))
