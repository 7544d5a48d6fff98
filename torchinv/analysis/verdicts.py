"""What a fit's summary says in words."""

from collections.abc import Iterator

import torch

from torchinv.analysis.curvature import Peak
from torchinv.analysis.likelihood import Likelihood, first_rows
from torchinv.analysis.posing import observed_channel
from torchinv.analysis.sample_size import Bias
from torchinv.analysis.uncertainty import MIN_CLUSTERS, Row, covariance
from torchinv.analysis.whiteness import Whiteness
from torchinv.core.errors import listed
from torchinv.core.filter_base import Filter

ENTANGLED = 0.995  # a correlation between two estimates
FIRST_ROWS, STRONG_PULL = 2, 4.0
SAME_PEAK = 0.01  # a difference in log-likelihood


def on_convergence(peak: Peak, others: list[Peak]) -> str:
    if not peak.converged:
        advice = "Try other starting values or restarts"
        advice += ", or more particles or members" if peak.sampling_cov is not None else ""
        return f"The fit did NOT converge, so these values and their standard errors may be wrong. {advice}."
    if len(others) == 1:
        return "The fit converged."
    margin = SAME_PEAK + 4 * (peak.log_likelihood_error or 0)
    agree = sum(one.log_likelihood >= peak.log_likelihood - margin for one in others)
    return f"The fit converged. {agree} of {len(others)} starts reached this height."


def on_standard_errors(likelihood: Likelihood, peak: Peak) -> str:
    noise = "" if peak.sampling_cov is None else " They include the noise of the filter's own draws."
    if likelihood.runs_behind.min() >= MIN_CLUSTERS:
        return f"Standard errors are clustered by run.{noise}"
    return (
        f"A number with fewer than {MIN_CLUSTERS} runs behind it cannot be clustered by run with confidence. Its "
        f"standard error is at least the curvature's, which is right only if the model is.{noise}"
    )


def on_residuals(test: Whiteness | None) -> str:
    if test is None:
        return "The residuals were not tested: the runs are too short, or the filter gives none."
    if test.is_white:
        return f"The residuals are white (p = {test.p_value:.2g})."
    p_value = f"p = {test.p_value:.1g}" if test.p_value > 1e-9 else "p < 1e-9"
    return (
        f"The residuals are NOT white ({p_value}): their correlation is {test.correlation:.2f} at lag {test.lag}. "
        "The model misses something in the data."
    )


def on_unidentified(peak: Peak, rows: list[Row], likelihood: Likelihood) -> Iterator[tuple[list[str], str]]:
    """The numbers in question, and a sentence."""
    for index in peak.curvature.flat.nonzero().flatten().tolist():
        title, moved = rows[index].title, float(peak.point[index])
        if likelihood.is_logarithm[index] and abs(moved) > 1 and peak.converged:
            end = "zero" if moved < 0 else "infinity"
            yield [title], f"{title} has gone towards {end}, until the likelihood no longer depended on it."
        else:
            yield [title], f"The data do not determine {title}: it has no effect here. Check its starting value."
    for ridge in peak.curvature.ridges():
        titles = [rows[index].title for index in ridge]
        if len(titles) == 1:
            yield titles, f"The likelihood has no peak in {titles[0]}."
        else:
            yield titles, f"The data cannot tell {listed(titles)} apart. Fix one of them, and fit the rest."


def on_bias(bias: Bias | None, peak: Peak, rows: list[Row], likelihood: Likelihood) -> Iterator[str]:
    if bias is None:
        return
    errors = covariance(likelihood, peak).diagonal().sqrt()
    is_known = errors.new_tensor([row.std_error for row in rows]).isfinite()
    clear = torch.where(is_known & (bias.shift.abs() > 2 * bias.error), bias.shift / errors, 0.0)
    if abs(size := float(clear[worst := int(clear.abs().argmax())])) > 1:
        yield (
            f"With so few {bias.setting}, {rows[worst].title} comes out too {'high' if size > 0 else 'low'} by about "
            f"{abs(size):.1f} standard errors, so its interval may miss the truth. Use more {bias.setting}."
        )


def on_start(likelihood: Likelihood, peak: Peak, rows: list[Row]) -> Iterator[str]:
    """Under a right model, the first rows move an estimate by less than its standard error."""
    pull = torch.zeros_like(peak.point)
    for group in likelihood.groups:
        if group.data.x.shape[1] - likelihood.burn_in >= 2 * FIRST_ROWS:
            part = likelihood.of(first_rows(group.data, likelihood.burn_in + FIRST_ROWS), peak.point[group.places])
            pull[group.places] += 0 if part is None else part.gradient
    errors = covariance(likelihood, peak).diagonal().maximum(peak.curvature.inverse.diagonal()).sqrt()
    sizes = torch.where(errors > 0, peak.curvature.inverse @ pull / errors, 0.0).abs()
    if sizes.max() > STRONG_PULL:
        yield (
            f"The first rows of the runs do not fit the prior, and move {rows[int(sizes.argmax())].title} by "
            f"{sizes.max():.0f} standard errors or more. Unless you mean that, widen or move the prior, take it from "
            "each run's first row with RunPrior, or leave those rows out of the likelihood with burn_in."
        )


def on_approximation(module: Filter) -> Iterator[str]:
    channel = observed_channel(module)
    if channel is not None and channel.is_conditional and not hasattr(module, "particles"):
        yield (
            f"{type(module).__name__} uses a Gaussian in place of the observation's own distribution. So the values "
            "are approximate, and its log-likelihood, AIC and BIC cannot be compared with a particle filter's."
        )


def on_entangled(peak: Peak, rows: list[Row]) -> Iterator[str]:
    cov = peak.curvature.inverse
    scales = cov.diagonal().rsqrt() * cov.new_tensor([row.std_error for row in rows]).isfinite()
    correlation = torch.nan_to_num(scales[:, None] * cov * scales, posinf=0, neginf=0).triu(1)
    for first, second in (correlation.abs() > ENTANGLED).nonzero().tolist()[:5]:
        yield (
            f"The data can hardly tell {rows[first].title} and {rows[second].title} apart: their estimates have a "
            f"correlation of {correlation[first, second]:.3f}."
        )
