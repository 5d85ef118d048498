"""The entry point of the `nitfstream` command and of `python -m nitfstream`."""

import gc


def main() -> None:
    # Importing click would set off collections that find nothing. `cli` enables them again.
    gc.disable()
    from nitfstream import cli

    cli.main()


if __name__ == "__main__":
    main()
