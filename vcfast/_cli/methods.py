"""A paragraph for a paper's methods, with the settings that a fit used."""

from importlib.metadata import version

from vcfast._cli.tables import Compared, Settings
from vcfast._result.fit import Fit
from vcfast._result.summary import describe_data, describe_smoothing, describe_units, number_text


def methods_paragraph(fit: Fit, compared: Compared | None, settings: Settings) -> str:
    sentences = [
        *_model(fit),
        *_limits(fit, settings),
        *(_means(fit, compared) if compared else ()),
    ]
    return " ".join(sentences)


def _model(fit: Fit) -> list[str]:
    cohort, fitted, predictor = fit._cohort, fit._fitted, fit._contents.predictor
    facts, correlation = describe_data(cohort, fit.family), fit._correlation
    offset = f" and the offset {predictor.offset_column}" if predictor.has_offset else ""
    smoothing = "; ".join(
        f"{name} {', '.join(f'{number_text(value)} for {term}' for term, value in by_term.items())}"
        for name, by_term in fitted.settings.items()
        if by_term
    )
    return [
        f"We fitted the time-varying coefficient model {fit._model} to {facts['Data']}, with "
        f"{facts['Time']}, using vcfast {version('vcfast')}.",
        *[f"The design had {facts.get('Design')}."] * ("Design" in facts),
        f"The model had the family {facts['Family']}{offset}.",
        f"The working correlation within a subject was "
        f"{correlation._describe() if correlation else 'independence'}, and the weights were "
        f"{facts['Weights']}.",
        f"The estimator was {fitted.title[0].lower()}{fitted.title[1:]}, with the smoothing "
        f"{describe_smoothing(fitted.search, cohort.unit)}{smoothing and f' ({smoothing})'}.",
    ]


def _limits(fit: Fit, settings: Settings) -> list[str]:
    band, se = fit._inference.conventions.preferred_band(settings.se)
    bias = ", and allow for the bias of smoothing" if fit._fitted.search else ""
    test = (
        "Tests of whole curves invert that band."
        if fit._inference.conventions.test
        else "Tests of whole curves are robust score tests on smooth shapes."
    )
    return [
        f"Pointwise intervals and simultaneous ({band}) bands have a confidence level of "
        f"{100 * settings.level:g}%. They use {se or 'jackknife'} standard errors{bias}, with "
        f"{describe_units(fit._cohort)} as the independent units.",
        test,
    ]


def _means(fit: Fit, compared: Compared) -> list[str]:
    means, request = compared.means, compared.means._request
    by = f" for each level of {' and '.join(request.by)}" if request.by else ""
    at = ", ".join(f"{name} at {value}" for name, value in request.at.items())
    scale = "response" if means._link == fit.family.link else "link"
    averaged = (
        " They were averaged over the subjects' other covariates, whose sampling the standard "
        "errors include."
        if means._members[0].is_sampled
        else ""
    )
    return [
        f"Mean curves{by} were predicted on the {scale} scale{f', with {at}' if at else ''}."
        f"{averaged}",
        *[f"Comparisons are with {compared.reference}, by the delta method."]
        * bool(compared.others),
    ]
