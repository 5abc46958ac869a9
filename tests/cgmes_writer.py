"""Small CGMES models, written as several authorities would."""

import zipfile
from typing import ClassVar


class Cgmes:
    """A writer of small CGMES 3 models, with connectivity nodes and topological nodes."""

    PROFILES: ClassVar = {
        "EQ": "CoreEquipment",
        "BD": "EquipmentBoundary",
        "TP": "Topology",
        "SSH": "SteadyStateHypothesis",
    }

    def __init__(self):
        self.files = {}

    def put(self, file, kind, name, is_new=True, **values):
        """A file is (profile, authority, part). A value that starts with # or http refers."""
        tag = kind if ":" in kind else f"cim:{kind}"
        rows = [f'<{tag} rdf:ID="_{name}">' if is_new else f'<{tag} rdf:about="#_{name}">']
        for key, value in (({"IdentifiedObject_name": name} if is_new else {}) | values).items():
            key, value = key.replace("_", "."), str(value)
            key = f"eu:{key}" if key.startswith("BoundaryPoint") else f"cim:{key}"
            link = value.replace("#", "#_") if value[0] == "#" else value
            is_link = value.startswith(("#", "http"))
            rows.append(f'<{key} rdf:resource="{link}"/>' if is_link else f"<{key}>{value}</{key}>")
        self.files.setdefault(file, []).extend([*rows, f"</{tag}>"])

    def node(self, owner, name, topology):
        eq = ("EQ", owner, "")
        self.put(eq, "GeographicalRegion", f"R{name}")
        self.put(eq, "SubGeographicalRegion", f"Z{name}", SubGeographicalRegion_Region=f"#R{name}")
        self.put(eq, "Substation", f"S{name}", Substation_Region=f"#Z{name}")
        self.put(
            eq,
            "VoltageLevel",
            f"V{name}",
            VoltageLevel_Substation=f"#S{name}",
            VoltageLevel_BaseVoltage="#KV",
        )
        self.joint(eq, name, topology)

    def border(self, file, name, topology):
        self.put(file, "Line", f"V{name}")
        self.put(file, "eu:BoundaryPoint", f"P{name}", BoundaryPoint_ConnectivityNode=f"#C{name}")
        self.joint(file, name, topology)

    def joint(self, file, name, topology):
        tp = ("TP", topology, "")
        self.put(
            file,
            "ConnectivityNode",
            f"C{name}",
            ConnectivityNode_ConnectivityNodeContainer=f"#V{name}",
        )
        self.put(
            tp,
            "TopologicalNode",
            name,
            TopologicalNode_BaseVoltage="#KV",
            TopologicalNode_ConnectivityNodeContainer=f"#V{name}",
        )
        self.put(
            tp, "ConnectivityNode", f"C{name}", False, ConnectivityNode_TopologicalNode=f"#{name}"
        )

    def unit(self, owner, topology, kind, name, nodes, design, state):
        self.put(("EQ", owner, ""), kind, name, **design)
        self.put(("SSH", owner, ""), kind, name, False, Equipment_inService="true", **state)
        for k, node in enumerate(nodes, 1):
            self.put(
                ("EQ", owner, ""),
                "Terminal",
                f"{name}T{k}",
                ACDCTerminal_sequenceNumber=k,
                Terminal_ConductingEquipment=f"#{name}",
                Terminal_ConnectivityNode=f"#C{node}",
            )
            self.put(
                ("SSH", owner, ""), "Terminal", f"{name}T{k}", False, ACDCTerminal_connected="true"
            )
            self.put(
                ("TP", topology, ""),
                "Terminal",
                f"{name}T{k}",
                False,
                Terminal_TopologicalNode=f"#{node}",
            )

    def line(self, owner, topology, a, b, ohms):
        design = {
            "ACLineSegment_r": ohms.real,
            "ACLineSegment_x": ohms.imag,
            "ACLineSegment_bch": 0,
            "ACLineSegment_gch": 0,
            "ConductingEquipment_BaseVoltage": "#KV",
        }
        self.unit(owner, topology, "ACLineSegment", f"L{a}{b}", [a, b], design, {})

    def load(self, owner, topology, node, mva):
        state = {"EnergyConsumer_p": mva.real, "EnergyConsumer_q": mva.imag}
        design = {"Equipment_EquipmentContainer": f"#V{node}"}
        self.unit(owner, topology, "EnergyConsumer", f"D{node}", [node], design, state)

    def machine(self, owner, topology, node, kv):
        cim, eq, ssh = "http://iec.ch/TC57/CIM100#", ("EQ", owner, ""), ("SSH", owner, "")
        self.put(
            eq,
            "GeneratingUnit",
            "U",
            GeneratingUnit_maxOperatingP=900,
            GeneratingUnit_minOperatingP=0,
        )
        self.put(
            eq,
            "RegulatingControl",
            "RC",
            RegulatingControl_Terminal="#GT1",
            RegulatingControl_mode=f"{cim}RegulatingControlModeKind.voltage",
        )
        self.put(
            ssh,
            "RegulatingControl",
            "RC",
            False,
            RegulatingControl_enabled="true",
            RegulatingControl_discrete="false",
            RegulatingControl_targetValue=kv,
            RegulatingControl_targetValueUnitMultiplier=f"{cim}UnitMultiplier.k",
        )
        design = {
            "Equipment_EquipmentContainer": f"#V{node}",
            "RotatingMachine_GeneratingUnit": "#U",
            "RegulatingCondEq_RegulatingControl": "#RC",
            "SynchronousMachine_minQ": -900,
            "SynchronousMachine_maxQ": 900,
            "SynchronousMachine_type": f"{cim}SynchronousMachineKind.generator",
        }
        state = {
            "RotatingMachine_p": -50,
            "RotatingMachine_q": 0,
            "RegulatingCondEq_controlEnabled": "true",
            "SynchronousMachine_referencePriority": 1,
            "SynchronousMachine_operatingMode": f"{cim}SynchronousMachineOperatingMode.generator",
        }
        self.unit(owner, topology, "SynchronousMachine", "G", [node], design, state)

    def save(self, name):
        spaces = {
            "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
            "cim": "http://iec.ch/TC57/CIM100#",
            "eu": "http://iec.ch/TC57/CIM100-European#",
            "md": "http://iec.ch/TC57/61970-552/ModelDescription/1#",
        }
        with zipfile.ZipFile(name, "w") as archive:
            for (profile, owner, part), rows in self.files.items():
                head = {
                    "scenarioTime": "2025-03-01T10:30:00Z",
                    "created": "2025-03-01T10:30:00Z",
                    "version": 1,
                    "profile": f"http://iec.ch/TC57/ns/CIM/{self.PROFILES[profile]}-EU/3.0",
                    "modelingAuthoritySet": f"http://{owner}.example/grid",
                }
                text = [
                    '<?xml version="1.0" encoding="UTF-8"?>',
                    "<rdf:RDF " + " ".join(f'xmlns:{k}="{v}"' for k, v in spaces.items()) + ">",
                    f'<md:FullModel rdf:about="urn:uuid:{owner}-{profile}{part}">',
                    *(f"<md:Model.{k}>{v}</md:Model.{k}>" for k, v in head.items()),
                    "</md:FullModel>",
                    *rows,
                    "</rdf:RDF>",
                ]
                archive.writestr(
                    f"{owner}{part}_{profile.replace('BD', 'EQ_BD')}.xml", "\n".join(text)
                )
        return name
