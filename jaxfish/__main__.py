from jaxfish._cli.main import run

run()
