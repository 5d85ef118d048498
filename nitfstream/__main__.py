"""The entry point of the `nitfstream` command and of `python -m nitfstream`."""

import gc


def main() -> None:
    # Importing click would set off collections that find nothing. `cli` enables them again.
    gc.disable()
    from nitfstream import cli

    cli.main()


# Python 3.11 and 3.12 map and unmap 16 KiB for frames whenever a call crosses the edge of the last
# such chunk (CPython gh-142183), which numpy's imports do over a thousand times. A large frame
# gets a larger chunk, with as much room again for the frames that follow it.
main.__code__ = main.__code__.replace(co_stacksize=1 << 14)

if __name__ == "__main__":
    main()
