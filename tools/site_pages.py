"""MkDocs hooks: the pages that come from the README, the examples and the docstrings."""

import ast
import re
import textwrap
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "ldstop_tf"
MODULES = ("models", "controls", "gradients", "schedules", "callbacks", "exact")
RESULTS = ("Result", "Estimate", "Driven")
TRAINER = ("LDSTOPTrainer", "k_grid")
FIRST_EXAMPLES = ("ring", "real_network", "lattice", "plane_of_spins", "active_particles")


def exported(package):
    """The classes and functions in its `__all__`, read without importing TensorFlow."""
    for node in ast.parse((package / "__init__.py").read_text()).body:
        if isinstance(node, ast.Assign) and node.targets[0].id == "__all__":
            names = ast.literal_eval(node.value)
            return [name for name in names if name[0] != "_" and not (package / name).is_dir()]
    raise PluginError(f"{package} has no __all__.")


def reference(title, module, names):
    # The finite-time calls are the only inherited members that are not Keras's own.
    inherits = {"LDSTOPTrainer": "\n    options: {inherited_members: true}"}
    entries = (f"::: {module}.{name}{inherits.get(name, '')}" for name in names)
    return "\n\n".join([f"# {title}", *entries])


def example(script):
    source = script.read_text()
    figures = sorted((ROOT / "docs" / "gallery" / script.stem).glob("*.png"))
    if not figures:
        raise PluginError(f"{script.name} has no figure. Run tools/draw_gallery.py {script.stem}.")
    return "\n\n".join(
        [
            f"## {script.stem.replace('_', ' ').capitalize()}",
            ast.get_docstring(ast.parse(source)),
            *(f"![{each.stem}](gallery/{script.stem}/{each.name})" for each in figures),
            f'??? example "examples/{script.name}"',
            textwrap.indent(f"```python\n{source}```", "    "),
        ]
    )


def gallery():
    scripts = {path.stem: path for path in sorted((ROOT / "examples").glob("*.py"))}
    order = dict.fromkeys([*FIRST_EXAMPLES, *scripts])
    opening = "# Gallery\n\nThe scripts in `examples/`, as they run. `--quick` makes each small."
    return "\n\n".join([opening, *(example(scripts[name]) for name in order)])


def on_files(files, config):
    processes = [name for name in exported(PACKAGE) if name not in RESULTS + TRAINER]
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "]("),
        "gallery.md": gallery(),
        "CITATION.cff": (ROOT / "CITATION.cff").read_text(),
        "reference/processes.md": reference("Processes and observables", "ldstop_tf", processes),
        "reference/trainer.md": reference("The trainer", "ldstop_tf", TRAINER),
        "reference/results.md": reference("Results", "ldstop_tf", RESULTS),
    }
    for name in MODULES:
        page = reference(f"ld.{name}", f"ldstop_tf.{name}", exported(PACKAGE / name))
        pages[f"reference/{name}.md"] = page
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links to the scripts lead to their places in the gallery."""
    markdown = markdown.replace("](examples)", "](gallery.md)")
    return re.sub(
        r"\]\(\.\./examples/(\w+)\.py\)",
        lambda match: f"](gallery.md#{match[1].replace('_', '-')})",
        markdown,
    )
