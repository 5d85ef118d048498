"""Hooks get each receipt at least once, whatever they and the receiver do meanwhile."""

import asyncio
import json
import queue
import shlex
import sys
import threading

import pytest

import nitfstream as ns
from nitfstream.receiver.hooks import Hooks

PATIENCE = 30
RECEIPT = {"id": "a", "name": "$(touch x); `y` \n'"}


def program(code, *arguments):
    return shlex.join([sys.executable, "-S", "-c", f"import os, sys\n{code}", *map(str, arguments)])


def test_a_program_gets_each_receipt_once_on_its_input_after_a_restart(tmp_path, capfd):
    log = tmp_path / "a log"
    command = program("open(sys.argv[1], 'a').write(sys.stdin.read()); print('noise')", log)
    crashed = Hooks(tmp_path, command=command)
    crashed.enqueue("a", RECEIPT)
    hooks = Hooks(tmp_path, command=command)
    hooks.enqueue("a", {"id": "a second time"})
    hooks.start()
    hooks.enqueue("b", {"id": "b"})
    hooks.close(PATIENCE)
    assert list(map(json.loads, log.read_text().splitlines())) == [RECEIPT, {"id": "b"}]
    assert (list((tmp_path / "exec").iterdir()), capfd.readouterr().out) == ([], "")


def test_a_receipt_that_fails_is_retried_and_lets_the_others_pass(tmp_path, caplog):
    taken = queue.Queue()

    def on_receipt(receipt):
        if receipt["id"] == "a" and not has_taken_b.is_set():
            raise SystemExit("not yet")
        has_taken_b.set()
        taken.put(receipt["id"])

    has_taken_b = threading.Event()
    hooks = Hooks(tmp_path, program("sys.exit(3)"), on_receipt, first_pause=0.01)
    for id in "ab":
        hooks.enqueue(id, {"id": id})
    hooks.start()
    assert [taken.get(timeout=PATIENCE) for _ in "ab"] == ["b", "a"]
    hooks.close(0.5)
    assert [each.waiting for each in hooks.queues] == [2, 0]
    assert sorted(path.name for path in tmp_path.rglob("*.json")) == ["a.json", "b.json"]
    assert "the on_receipt hook raised SystemExit('not yet')" in caplog.text


@pytest.mark.parametrize(
    ("code", "timeout", "cause"),
    [("import time; time.sleep(60)", 0.1, "did not end in time"), ("sys.exit(3)", 60, "status 3")],
)
def test_a_program_that_fails_or_hangs_keeps_its_receipt(code, timeout, cause, tmp_path, caplog):
    hooks = Hooks(tmp_path, program(code), timeout=timeout)
    hooks.enqueue("a", RECEIPT)
    hooks.start()
    hooks.close(PATIENCE)
    assert json.loads((tmp_path / "exec/a.json").read_text()) == RECEIPT
    assert cause in caplog.text


def test_a_function_that_hangs_is_passed_and_not_called_twice(tmp_path):
    calls, release = queue.Queue(), threading.Event()

    def on_receipt(receipt):
        calls.put(receipt["id"])
        release.wait(PATIENCE)

    hooks = Hooks(tmp_path, on_receipt=on_receipt, timeout=0.01, first_pause=0)
    for id in "ab":
        hooks.enqueue(id, {"id": id})
    hooks.start()
    assert {calls.get(timeout=PATIENCE) for _ in "ab"} == {"a", "b"}
    release.set()
    hooks.close(PATIENCE)
    assert (calls.empty(), list(tmp_path.rglob("*.json"))) == (True, [])


def test_an_async_function_runs_on_the_loop_that_started_the_hooks(tmp_path):
    async def main():
        taken = asyncio.Queue()
        hooks = Hooks(tmp_path, on_receipt=taken.put)
        hooks.start()
        hooks.enqueue("a", RECEIPT)
        receipt = await asyncio.wait_for(taken.get(), PATIENCE)
        await asyncio.to_thread(hooks.close)
        return receipt

    assert asyncio.run(main()) == RECEIPT


@pytest.mark.parametrize(
    ("command", "cause"),
    [("./missing", "no program"), (" ", "no program"), ("cat >> log", "sh -c"), ("'a", "not end")],
)
def test_a_command_that_could_never_work_is_refused_at_once(command, cause, tmp_path):
    with pytest.raises(ns.UsageError, match=cause):
        Hooks(tmp_path, command)
