"""What methods require of their images, and what the user may overrule."""

from changemap import Auto, Burn, LuminanceSaturation, PcaKMeans
from changemap.core.base.options import Normalization


def test_the_users_normalization_overrules_the_methods_unless_it_is_automatic():
    requirements = LuminanceSaturation().requirements()
    assert requirements.with_normalization(Normalization.AUTOMATIC).normalization == Normalization.REGRESSION
    assert requirements.with_normalization(Normalization.HISTOGRAM).normalization == Normalization.HISTOGRAM


def test_scaling_matters_without_normalization_or_to_a_method_that_uses_reflectance():
    requirements = PcaKMeans().requirements()
    assert not requirements.depends_on_scaling
    assert requirements.with_normalization(Normalization.NONE).depends_on_scaling
    assert Burn().requirements().with_normalization(Normalization.REGRESSION).depends_on_scaling


def test_requirements_follow_the_methods_settings():
    assert Auto().requirements().accepts_multimodal
    assert not Auto(compare="values").requirements().accepts_multimodal
    assert LuminanceSaturation().requirements().clip_outliers
    assert not LuminanceSaturation(literal=True).requirements().clip_outliers
