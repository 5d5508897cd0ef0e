"""Giving a node the parts of the subsystems around it."""

from collections.abc import Mapping

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.entries import PartEntry, StructureEntry
from dhinf_ros._controller.file.reading import part_from, structure_from
from dhinf_ros._controller.file.writing import part_document, structure_document
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._distributed.groups import Groups, gathered
from dhinf_ros._distributed.site import Site, Steps, as_vector, from_vector
from dhinf_ros._network.validation import validated


def parts_around(
    site: Site, groups: Groups | None, parts: Mapping[str, LocalController], claim: Claim, with_neighbors: bool = False
) -> Steps[dict[str, LocalController]]:
    """The hosted `parts`, those of their groups' other members, and `with_neighbors` those of all their neighbours.

    With no `groups`, they are those that share an inequality.
    """
    sample_time = next(iter(parts.values())).structure.sample_time

    def encode(part: LocalController) -> Array:
        structures = {name: [own.neighbors, structure_document(own)] for name, own in part.structures.items()}
        return as_vector([part_document(part), structures])

    def decode(name: str, message: Array) -> LocalController:
        part, documents = from_vector(message)
        structures = {
            member: structure_from(validated(StructureEntry, entry), member, tuple(neighbors), sample_time)
            for member, (neighbors, entry) in documents.items()
        }
        return part_from(validated(PartEntry, part), name, claim, structures, share=1.0)

    groups = groups or {name: part.proven_with for name, part in parts.items()}
    if not with_neighbors and all(len(group) == 1 for group in groups.values()):
        return dict(parts)
    return (yield from gathered(site, groups, parts, encode, decode, with_neighbors))
