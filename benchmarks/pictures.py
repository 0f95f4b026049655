"""The plots of the benchmarks' results. Each is named after its part."""

from typing import Any

from peers import TARGET


def kernels(figure: Any, results: dict[str, Any]) -> None:
    cases = results["cases"]
    figure.set_size_inches(5.5 * len(cases), 4.5)
    for axes, (name, case) in zip(figure.subplots(1, len(cases), squeeze=False).flat, cases.items(), strict=True):
        names = sorted(case, key=lambda kernel: case[kernel]["seconds"])[-12:]
        axes.barh(names, [1e3 * case[kernel]["seconds"] for kernel in names], label="measured")
        least = [1e3 * case[kernel]["bytes"] / results["bandwidth"] for kernel in names]
        axes.plot(least, names, "k|", markersize=14, label="its bytes, at the memory's bandwidth")
        axes.set(title=name, xlabel="ms in a step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def traffic(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(10, 3)
    for axes, key in zip(figure.subplots(1, 3), ["messages", "bytes", "reductions"], strict=True):
        for name, case in results.items():
            jobs = case["jobs"]
            axes.semilogx([job["ranks"] for job in jobs], [job[key] for job in jobs], "o-", base=2, label=name)
        axes.set(xlabel="ranks", ylabel=f"{key} per rank and step")
        axes.legend()


def peers(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(10, 4.5)
    axes = figure.subplots()
    for name, method in results.items():
        times = [point["seconds"] for point in method["curve"]]
        errors = [point["error"] for point in method["curve"]]
        style = "o-" if method["order"] == 2 else "s--"
        width = 3 if name.startswith("parrecov") else 1
        axes.loglog(times, errors, style, linewidth=width, markersize=4, label=name)
    axes.axhline(TARGET, color="k", linestyle=":")
    axes.set(xlabel="CPU time (s)", ylabel="L2 error", title="One turn of a hill; dashed: above second order")
    figure.legend(loc="outside right")
