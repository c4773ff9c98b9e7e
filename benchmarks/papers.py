"""Rerun the experiments of the four papers, and write their tables and figures as a page."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import subjects
from common import best, noisy, psnr
from report import Page

import napari_tv as tv
from napari_tv.core.arrays import Array, figure
from napari_tv.models.base import Model

Pairs = Sequence[tuple[Array, Array]]


def tuned(model: Model, name: str, clean: Array, seen: Array, **options: object) -> Model:
    """With the value of one field that gives the best PSNR."""

    def score(value: float) -> float:
        return psnr(clean, tv.restore(seen, replace(model, **{name: value}), **options).image)

    return replace(model, **{name: best(score, getattr(model, name))[1]})


def means(rows: Sequence[Sequence[float]], *formats: str) -> list[str]:
    return [format(v, spec) for v, spec in zip(np.mean(rows, axis=0), formats, strict=True)]


def el_mourabit(page: Page, grey: Sequence[Array], colour: Sequence[Array]) -> None:
    page.text("## El Mourabit, El Rhabi and Hakim")
    page.text(
        "Noise 28, with the best weight for each picture and order. Iterations are those to a "
        "relative gap of 1e-3, and the other figures are at 1e-4."
    )
    rows, curves = [], []
    for tint, images in (("grey", grey), ("colour", colour)):
        pairs = [(clean, noisy(clean, 28, seed)) for seed, clean in enumerate(images)]
        shown = {"original": pairs[0][0], "noisy": pairs[0][1]}
        for order, start in ((1, tv.ROF(24)), (2, tv.SecondOrderTV(12))):
            models = [tuned(start, "weight", *pair) for pair in pairs]
            curves.append((f"{tint}, order {order}", {}))
            for solver in ("chambolle", "projection", "auto"):
                scores = []
                for (clean, seen), model in zip(pairs, models, strict=True):
                    result = tv.restore(seen, replace(model, solver=solver), tol=1e-4)
                    history, image = result.history, result.image
                    needed = history.iteration[np.argmax(history.error <= 1e-3)]
                    quality = psnr(clean, image), tv.metrics.snr(clean, image)
                    scores.append((needed, *quality, subjects.stairs(clean, image)))
                    curves[-1][1].setdefault(solver, history)
                    if solver != "auto":
                        shown.setdefault(f"{solver}, order {order}", image)
                rows.append((tint, order, solver, *means(scores, ".0f", ".2f", ".2f", ".0%")))
        page.gallery(f"orders-{tint}", f"Both solvers in both orders, {tint}", shown, 3)
    page.table(("Pictures", "Order", "Solver", "Iterations", "PSNR", "SNR", "Stairs"), rows)
    for cell, (title, histories) in zip(page.axes(1, 4), curves, strict=True):
        for solver, history in histories.items():
            cell.loglog(history.iteration, history.error, label=solver)
        cell.set(title=title, xlabel="iteration", ylabel="relative gap")
    cell.legend()
    page.figure("orders-convergence", "The gap against the iteration")


def jalalzai(page: Page, grey: Sequence[Array]) -> None:
    page.text("## Jalalzai and Chambolle")
    page.text(
        "Gaussian blur of 1.5 on the photographs and of 1 on the text, noise 4, periodic. The "
        "weight is 1 unless tuned. The paper's TV is the hypersurface potential, with edge 0.1."
    )
    rows = []
    for subject, images, sigma, count in (
        ("photographs", grey, 1.5, 1000),
        ("text", [subjects.text()], 1.0, 1200),
    ):
        blur = {"psf": tv.psf.gaussian(sigma), "boundary": "periodic"}
        pairs = [(c, tv.degrade(c, sigma=4, seed=k, **blur)) for k, c in enumerate(images)]
        smoothed = tv.HalfQuadratic(1, 0.1, solver="nesterov")
        methods = {
            "J, 600 of FISTA": (tv.RelaxedTV(1, "fista"), {"tol": 0, "max_iter": 600}),
            f"TV, {count} of Nesterov": (smoothed, {"tol": 0, "max_iter": count}),
            "J, converged": (tv.RelaxedTV(1), {}),
            "TV, converged": (tv.ROF(1), {}),
            "J, converged and tuned": (tv.RelaxedTV(1.5), {"tol": 3e-3}),
            "TV, converged and tuned": (tv.ROF(0.5), {}),
        }
        shown = {"original": pairs[0][0], "degraded": pairs[0][1]}
        for title, (model, stop) in methods.items():
            scores = []
            for clean, seen in pairs:
                tune = title.endswith("tuned")
                own = tuned(model, "weight", clean, seen, **blur, **stop) if tune else model
                image = tv.restore(seen, own, **blur, **stop).image
                scores.append((psnr(clean, image), subjects.stairs(clean, image)))
                if not tune:
                    shown.setdefault(title, image)
            rows.append((subject, title, *means(scores, ".2f", ".0%")))
        page.gallery(f"relaxed-{subject}", f"J against TV: {subject}", shown, 3)
    page.table(("Pictures", "Method", "PSNR", "Stairs"), rows)


def malgouyres(page: Page, textured: Array) -> None:
    page.text("## Malgouyres")
    one = {"dictionary": "wavelet", "shifts": 1}
    denoising = {
        "ROF, weight 50": tv.ROF(50),
        "soft thresholding, 70": tv.PacketThreshold(70, **one),
        "PacketTV, one basis, 70": tv.PacketTV(70, **one),
        "noise selection, 70": tv.PacketThreshold(70, shifts=1),
        "PacketTV, 120": tv.PacketTV(120),
        "ROF, tuned": tv.ROF(14),
        "PacketTV, tuned": tv.PacketTV(50),
    }
    deblurring = {
        "noise selection, 12": tv.PacketThreshold(12, dictionary="mirror"),
        "ROF, weight 5": tv.ROF(5),
        "PacketTV, 12": tv.PacketTV(12, dictionary="mirror"),
        "ROF, tuned": tv.ROF(0.1),
    }
    shapes = subjects.shapes(subjects.SIDE)
    for task, sigma, methods in (("denoising", 20, denoising), ("deblurring", 2, deblurring)):
        blurred = methods is deblurring
        page.text(f"Noise {sigma}{' after the band-limited blur' * blurred}, periodic.")

        def blur(clean: Array, blurred: bool = blurred) -> dict[str, object]:
            psf = tv.psf.band_limited(clean.shape) if blurred else None
            return {"psf": psf, "boundary": "periodic"}

        seen, edges = (tv.degrade(c, sigma=sigma, **blur(c)) for c in (textured, shapes))
        rows, shown = [], {"original": textured, "degraded": seen}
        for title, model in methods.items():
            if title.endswith("tuned"):
                name = "weight" if isinstance(model, tv.ROF) else "threshold"
                model = tuned(model, name, textured, seen, **blur(seen))
                title += f": {figure(getattr(model, name), 2)}"
            shown[title] = image = tv.restore(seen, model, **blur(seen)).image
            ripple = subjects.ripple(shapes, tv.restore(edges, model, **blur(edges)).image)
            kept = subjects.texture(textured, image)
            rows.append((title, f"{psnr(textured, image):.2f}", f"{kept:.0%}", f"{ripple:.2f}"))
        page.table(("Method", "PSNR", "Texture kept", "Ripple"), rows)
        page.gallery(f"packets-{task}", f"Malgouyres's {task} comparison", shown, 3)


def aubert_vese(page: Page) -> None:
    page.text("## Aubert and Vese")
    page.text(
        "The paper's Gauss–Seidel scheme on a 71 × 71 drawing. The paper gives no figures, so the "
        "noise is 20 alone and 5 with blur, the blur is a Gaussian of 1.2, and weights are tuned."
    )
    clean, psf = subjects.shapes(71), tv.psf.gaussian(1.2)
    cases = {"noise": (None, 20, 30), "blur": (psf, 0, 0.05), "both": (psf, 5, 2)}
    rows, shown, profiles = [], {}, {}
    for case, (blur, sigma, weight) in cases.items():
        shown[case] = seen = tv.degrade(clean, blur, sigma=sigma)
        profiles[case] = {"original": clean, "degraded": seen}
        for potential, edge, factor in (("hypersurface", 1, 1), ("geman-mcclure", 30, 3)):
            start = tv.HalfQuadratic(factor * weight, edge, potential, "gauss-seidel")
            model = tuned(start, "weight", clean, seen, psf=blur, max_iter=100)
            early, late = (tv.restore(seen, model, blur, max_iter=n) for n in (3, 100))
            shown[f"{case}: {potential}"] = profiles[case][potential] = late.image
            scores = (f"{psnr(clean, image):.2f}" for image in (seen, early.image, late.image))
            rows.append((case, potential, *scores, late.iterations))
    page.table(("Case", "Potential", "PSNR, degraded", "After 3", "At the end", "Iterations"), rows)
    page.gallery("potentials", "Two potentials on noise, blur and both", shown, 3)
    for cell, (case, images) in zip(page.axes(1, 3), profiles.items(), strict=True):
        for (title, image), style in zip(images.items(), ("k", "0.7", "C0", "C1--"), strict=True):
            cell.plot(image[23], style, label=title, linewidth=1)
        cell.set(title=case, xlabel="column", ylim=(0, 330))
    cell.legend(fontsize=8, ncols=2)
    page.figure("potentials-profiles", "Profiles along row 23")
    edges = (0.3, 1, 3, 10, 30)
    results = (
        tv.restore(shown["noise"], tv.HalfQuadratic(30, edge, solver="gauss-seidel"))
        for edge in edges
    )
    errors = [f"{subjects.edge_error(clean, r.image):.1f}" for r in results]
    page.table(("`edge`, at weight 30", *map(str, edges)), [("RMS error at the edges", *errors)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of 8-bit PNG files")
    default = Path(__file__).parents[1] / "docs" / "paper-results.md"
    parser.add_argument("--page", type=Path, default=default, help="the Markdown file to write")
    arguments = parser.parse_args()
    grey, colour, textured = subjects.load(arguments.folder)
    page = Page(arguments.page)
    page.text("# The papers' experiments")
    origin = f"the folder `{arguments.folder.name}`" if arguments.folder else "scikit-image"
    page.text(
        f"Written by `benchmarks/papers.py`, with pictures from {origin}: means over "
        f"{len(grey)} in grey and {len(colour)} in colour. PSNR and SNR are in dB. "
        "[The four papers](papers.md) explains the measures and draws the conclusions."
    )
    el_mourabit(page, grey, colour)
    jalalzai(page, grey)
    malgouyres(page, textured)
    aubert_vese(page)
    page.save()


if __name__ == "__main__":
    main()
