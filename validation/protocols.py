"""The built-in protocols against the named bundles of the HCP1065 atlas: each keeps its own and rejects the rest."""

from validation.common.measuring import DATA
from validation.common.named_bundles import score_protocols


def main():
    print("| Protocol | Kept of its own bundle | Most kept of another bundle | That bundle |\n|---|---|---|---|")
    for title, (own, other, name) in score_protocols(DATA / "atlas/bundles").items():
        print(f"| {title} | {own:.0%} | {other:.0%} | {name if other else ''} |")


if __name__ == "__main__":
    main()
