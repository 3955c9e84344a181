from tests.taskmix.cli.configuration_page import PAGE, commands, options, page


def test_the_page_says_what_the_commands_do():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: python -m tests.app.configuration_page"


def test_every_option_is_on_the_page_and_has_the_variable_that_the_page_promises():
    text = PAGE.read_text(encoding="utf-8")
    for name, command in commands().items():
        for option in options(command):
            flag = option.opts[0]
            assert f"| `{flag}` |" in text, (name, flag)
            assert option.envvar == "TASKMIX_" + flag.removeprefix("--").upper().replace("-", "_"), name
