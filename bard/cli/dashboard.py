"""The command `dashboard`."""

import click

from bard.cli.context import current_home, json_option, open_in_browser, open_node, print_json


@click.command()
@click.option("--open", "opens", is_flag=True, help="Also open the page in a browser.")
@click.option("--token", "only_token", is_flag=True, help="Print only the token, for Prometheus.")
@click.option("--new-token", is_flag=True, help="Replace the token. The old one stops working.")
@json_option
def dashboard(opens: bool, only_token: bool, new_token: bool, as_json: bool) -> None:
    """Print the address of the node's web page.

    The address holds a token. Whoever has it can watch the node, and can change nothing.

    \b
    Examples:
      bard dashboard --open
      bard dashboard --token > bard.token
    """
    from bard.client.container import api_address

    with open_node() as node:
        token = node.token(renew=new_token)
    site = f"http://{api_address(current_home())}"
    url = f"{site}/?token={token}"
    if as_json:
        print_json({"url": url, "metrics_url": f"{site}/metrics", "token": token})
    else:
        click.echo(token if only_token else url)
    if opens:
        open_in_browser(url)
