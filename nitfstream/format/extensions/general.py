"""Extensions that suit any product: comments, related files, security, pixel metrics, payloads."""

from nitfstream.format.extensions.layout import DesLayout
from nitfstream.format.extensions.notation import (
    ASSOCIATED_IMAGES,
    counted,
    equals,
    given,
    layout,
    repeat,
    reserved,
    sized,
    tail,
    when,
)

TRES = {
    "CCINFA": layout(
        counted(
            "numcode",
            3,
            "code_len 1 int, code code_len, eqtype 1, esurn_len 2 int, esurn esurn_len",
            "detail_len 5 int",
            when(given("detail_len"), "detail_cmpr 1, detail detail_len bytes"),
        )
    ),
    "COMNTA": layout("comment * utf-8"),
    "MATESA": layout(
        "cur_source 42, cur_mate_type 16, cur_file_id_len 4 int, cur_file_id cur_file_id_len",
        counted(
            "num_groups",
            4,
            "relationship 24",
            counted(
                "num_mates", 4, "source 42, mate_type 16, mate_id_len 4 int, mate_id mate_id_len"
            ),
        ),
    ),
    "MTXFIL": layout("text * utf-8"),
    "PIXMTA": layout(
        ASSOCIATED_IMAGES,
        "origin_x 14 +.7E, origin_y 14 +.7E, scale_x 14 +.7E, scale_y 14 +.7E, sample_mode 1",
        "nummetrics 5 int, perband 1",
        repeat(
            "nummetrics",
            "description 40, unit 40, fittype 1",
            when(equals("fittype", "P"), counted("numcoef", 1, "coef 15 +.8E")),
        ),
        reserved("reserved", 5),
    ),
    "PIXQLA": layout(
        ASSOCIATED_IMAGES,
        "npixqual 4 int, pq_bit_value 1 int",
        repeat("npixqual", "pq_condition 40"),
    ),
    "RELCCA": layout(
        "reldate 8",
        sized("relslnth", 4, "relsours", "utf-8"),
        sized("relccslnth", 4, "relccstd", "utf-8"),
        sized("rcolslnth", 4, "rcolstd", "utf-8"),
        sized("rorgslnth", 4, "rorgstd", "utf-8"),
        sized("coidlnth", 4, "coalid", "utf-8"),
        when(given("coidlnth"), sized("coallnth", 4, "coalcc", "utf-8")),
        sized("relclnth", 4, "relccodes", "utf-8"),
        sized("rlorglnth", 4, "relorg", "utf-8"),
    ),
    "SECURA": layout(
        "fdattim 14, nitfver 9, nfsecflds 207 bytes, secstd 8, seccomp 8, seclen 5 int",
        "security seclen bytes",
    ),
}

DESS = {
    "LIDARA DES": DesLayout(layout("indes 3 int")),
    "XML_DATA_CONTENT": DesLayout(
        layout(
            tail("descrc 5 int"),
            tail(
                "desshft 8, desshdt 20, desshrp 40 utf-8, desshsi 60 utf-8, desshsv 10, desshsd 20",
                "desshtn 120",
            ),
            tail("desshlpg 125, desshlpt 25, desshli 20, desshlin 120, desshabs 200 utf-8"),
        )
    ),
}
