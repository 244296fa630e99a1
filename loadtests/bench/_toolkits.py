"""One request as common XML toolkits write it, byte for byte.

The layouts were taken from lxml 6.2, from .NET's XmlSerializer on Mono 6.8, and from JAXB 2.3 on Java 17.
"""

from typing import Final

from gateway.duis import NAMESPACE

_BODY: Final = "ReadInstantaneousExportRegisters"
_FIELDS: Final = (
    "<@RequestID>{}</@RequestID>",
    "<@CommandVariant>1</@CommandVariant>",
    "<@ServiceReference>4.2</@ServiceReference>",
    "<@ServiceReferenceVariant>4.2</@ServiceReferenceVariant>",
)
_HEADER: Final = f"<@Header>{''.join(_FIELDS)}</@Header>"
_JAXB: Final = f'<Request xmlns="{NAMESPACE}" schemaVersion="5.4">{_HEADER.replace("@", "")}<Body>'
_DOT_NET: Final = (
    '\ufeff<?xml version="1.0" encoding="utf-8"?>',
    '<Request xmlns:xsd="http://www.w3.org/2001/XMLSchema" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
    f' schemaVersion="5.4" xmlns="{NAMESPACE}">',
    "  <Header>",
    *(f"    {field.replace('@', '')}" for field in _FIELDS),
    "  </Header>",
    "  <Body>",
    f"    <{_BODY} />",
    "  </Body>",
    "</Request>",
)

# `format` puts in the RequestID.
LAYOUTS: Final = {
    "lxml": "<?xml version='1.0' encoding='UTF-8'?>\n"
    f'<sr:Request xmlns:sr="{NAMESPACE}" schemaVersion="5.4">{_HEADER.replace("@", "sr:")}'
    f"<sr:Body><sr:{_BODY}/></sr:Body></sr:Request>",
    ".NET": "\r\n".join(_DOT_NET),
    "JAXB": f'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>{_JAXB}<{_BODY}/></Body></Request>',
    "JAXB, through StAX": f'<?xml version="1.0" ?>{_JAXB}<{_BODY}></{_BODY}></Body></Request>',
}
