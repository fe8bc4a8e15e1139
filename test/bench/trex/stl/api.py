"""Stands in for TRex's client where there is no TRex: it sends the streams on veth, and counts at the far port."""
import socket
import time

PORTS = ["port0", "port1"]
PACKETS = 200


def STLPktBuilder(pkt_buffer):
    return pkt_buffer


def STLTXCont(percentage):
    return percentage


def STLStream(packet, mode):
    return packet, mode / (len(packet) + 24)


def received():
    with open("/proc/net/dev") as table:
        return next(int(line.split()[2]) for line in table if line.split()[0] == PORTS[1] + ":")


class STLClient:
    def connect(self):
        self.sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        print("Connecting to the server")

    def disconnect(self):
        self.sender.close()

    def reset(self, ports):
        self.streams = []

    def add_streams(self, streams, ports):
        self.streams += streams

    def clear_stats(self):
        self.before = received()

    def start(self, ports, mult, duration):
        total = sum(rate for _, rate in self.streams)
        for frame, rate in self.streams:
            for _ in range(round(PACKETS * rate / total)):
                self.sender.sendto(frame, (PORTS[ports[0]], 0))

    def wait_on_traffic(self, ports):
        deadline = time.monotonic() + 10
        while received() - self.before < PACKETS and time.monotonic() < deadline:
            time.sleep(0.01)

    def get_stats(self):
        return {0: {"opackets": PACKETS}, 1: {"ipackets": received() - self.before}}
