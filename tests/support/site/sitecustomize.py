"""For the cluster tests' nodes: points Ray's look-up of its own address at the test's network.

`ray start` asks which route leads to a public DNS server even when it is given an address. That sends no packet.
"""

import importlib.util
import os
import sys


class OwnRoute:
    def find_spec(self, name, path=None, target=None):
        if name != "ray._private.services":
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_redirect(module):
            execute(module)
            look_up = module.node_ip_address_from_perspective
            host = os.environ.get("TEST_ROUTE_TO") or f"127.0.0.{os.environ['SLURMD_NODENAME'][-1]}"
            module.node_ip_address_from_perspective = lambda address=None: look_up(address or f"{host}:53")

        spec.loader.exec_module = execute_and_redirect
        return spec


sys.meta_path.insert(0, OwnRoute())
