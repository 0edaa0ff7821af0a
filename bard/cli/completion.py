"""The command `completion`."""

import click


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes Tab complete bard's commands.

    \b
    Examples:
      eval "$(bard completion bash)"    # in ~/.bashrc
      eval "$(bard completion zsh)"     # in ~/.zshrc, after compinit
      bard completion fish > ~/.config/fish/completions/bard.fish
    """
    from click.shell_completion import get_completion_class

    writer = get_completion_class(shell)
    assert writer is not None
    root = click.get_current_context().find_root().command
    click.echo(writer(root, {}, "bard", "_BARD_COMPLETE").source())
