"""An MPAN's first two digits name its distributor."""

# The fourteen licence areas. An independent distributor goes by its two digits unless it is given a name.
LDSOS = {
    "10": "EELC",
    "11": "EMEB",
    "12": "LOND",
    "13": "MANW",
    "14": "MIDE",
    "15": "NEEB",
    "16": "NORW",
    "17": "HYDE",
    "18": "SPOW",
    "19": "SEEB",
    "20": "SOUT",
    "21": "SWAE",
    "22": "SWEB",
    "23": "YELG",
}


def region_of(mpan: int) -> str:
    return str(mpan)[:2]
