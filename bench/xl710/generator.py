"""Runs beside TRex's server. trex.ts appends a call of measure(), and reads the lines that it prints."""
import json
import signal
import sys
import time
import types
from typing import Callable, List, Tuple

# TRex's own Scapy imports cgi, which Python 3.13 removed, for a prompt that is never shown here.
sys.modules.setdefault("cgi", types.ModuleType("cgi"))
try:
    from trex.stl.api import STLClient, STLError, STLPktBuilder, STLStream, STLStreamDstMAC_PKT, STLTXCont
except ImportError as error:
    sys.exit(
        f"Python {sys.version.split()[0]} cannot load TRex's client ({error}); check PYTHONPATH in the trex command, "
        "and use TRex v3.08 or else a Python before 3.12"
    )

SENDER, SINK = 0, 1
PATIENCE_S = 30
POLL_S = 0.25


def stream_of(frame: str, percent: float) -> STLStream:
    return STLStream(
        packet=STLPktBuilder(pkt_buffer=bytes.fromhex(frame)),
        mode=STLTXCont(percentage=percent),
        # Without these, the server writes its own port's addresses over those of a binary frame.
        mac_src_override_by_pkt=True,
        mac_dst_override_mode=STLStreamDstMAC_PKT,
    )


def wait_until(condition: Callable[[], bool], seconds: float, complaint: str) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(complaint)
        # ssh passes on no signal, so a failed write is the only sign that the benchmark has ended.
        print(flush=True)
        time.sleep(POLL_S)


def prepare(client: STLClient) -> None:
    # This takes the ports by force, so also from a client that was killed.
    client.reset(ports=[SENDER, SINK])
    # Otherwise the card counts only frames for its own address.
    if client.get_port_attr(SINK)["prom_supported"] == "yes":
        client.set_port_attr(ports=[SINK], promiscuous=True)
    # The router's ports may just have been reset, and TRex checks only the link that it sends on.
    for port in (SENDER, SINK):
        wait_until(
            lambda: client.get_port_attr(port)["link"] != "DOWN",
            PATIENCE_S,
            f"TRex port {port} has no link; check its cable",
        )


def run_once(client: STLClient, seconds: int) -> None:
    client.clear_stats()
    client.start(ports=[SENDER], mult="100%", duration=seconds)
    wait_until(
        lambda: not client.is_traffic_active(ports=[SENDER]),
        seconds + PATIENCE_S,
        "TRex did not end its run; restart its server",
    )
    # This allows for the last frames, and fails if another client has taken the port.
    client.wait_on_traffic(ports=[SENDER], timeout=PATIENCE_S)
    stats = client.get_stats()
    print(json.dumps({"sent": stats[SENDER]["opackets"], "received": stats[SINK]["ipackets"]}), flush=True)


def measure(streams: List[Tuple[str, float]], runs: int, seconds: int) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit("interrupted"))
    client = STLClient()
    try:
        client.connect()
        prepare(client)
        client.add_streams([stream_of(*stream) for stream in streams], ports=[SENDER])
        for _ in range(runs):
            run_once(client, seconds)
    except STLError as error:
        sys.exit(f"{error.brief().strip()}\ncheck that t-rex-64 -i runs with two ports, and that nobody else uses it")
    finally:
        # This stops the traffic too, unless the port is another client's by now.
        client.disconnect()
