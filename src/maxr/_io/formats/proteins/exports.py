"""What each program calls its columns. To read another table, add a declaration to `EXPORTS`.

Case, spaces and signs in a name do not count. "A|B" is A, or else B. In a quantity, * stands for the sample.
"""

from typing import Literal, NamedTuple

EACH_ROW = ("",)
YES = r"\+|true|wahr|vrai|yes|x|1(\.0)?"
TAG = r"1[123]\d(?:_?[NC]D?)?"


class Drop(NamedTuple):
    reason: str
    column: str
    cell: str = YES  # a pattern


class Export(NamedTuple):
    program: str
    table: str
    marks: tuple[str, ...]  # columns that tell the table, beside those of the protein, the run and the feature
    protein: str
    quantities: tuple[str, ...]  # the best first. "name=*" is every column of numbers that is not otherwise known
    sample: str = ".+"  # a pattern for the *, which may have the groups name, run and dye
    run: str = ""  # in a long table
    dye: str = ""
    feature: tuple[str, ...] = ()  # what is measured, if not the protein. Only the first column must be there
    repeats: Literal["max", "sum"] = "max"  # of one feature in one run
    logged: bool = False
    can_be_zero: bool = False
    peptide: str = ""  # the sequence
    n_peptides: str = ""
    symbol: str = ""
    description: str = ""
    annotation: tuple[str, ...] = ()
    accessions: str = ""  # where the prefixes of decoys and contaminants stand, if not in the protein's column
    drops: tuple[Drop, ...] = ()
    q_values: tuple[str, ...] = ()
    design: tuple[str, ...] = ()  # with "*", also any unknown column that is constant in each sample
    alias: str = ""  # another name of the run
    unused: str = ""  # columns that are neither samples nor design
    labelled: str = ""  # a column that shows several samples in one run, which the default quantity would add up


_MAXQUANT_DROPS = (
    Drop("decoy", "Reverse|Decoy"),
    Drop("only identified by site", "Only identified by site"),
    Drop("contaminant", "Potential contaminant|Contaminant"),
)
_MAXQUANT_GROUPS = Export(
    "MaxQuant",
    "proteinGroups",
    marks=(),
    protein="Majority protein IDs|Protein IDs",
    quantities=("LFQ intensity *", "Intensity *", "iBAQ *", "Top3 *", "Ratio H/L normalized *"),
    sample="(?!peptides$).+",
    n_peptides="Razor + unique peptides|Peptides|Unique peptides",
    symbol="Gene names",
    description="Protein names|Fasta headers",
    annotation=("Protein IDs", "Gene names", "Fasta headers"),
    drops=_MAXQUANT_DROPS,
    q_values=("Q-value",),
    labelled="Ratio H/L",
)
_MAXQUANT_PEPTIDES = _MAXQUANT_GROUPS._replace(
    table="peptides",
    marks=("Sequence", "Unique (Groups)|Amino acid before|Start position|Leading razor protein"),
    protein="Leading razor protein|Leading proteins|Proteins",
    quantities=("Intensity *", "LFQ intensity *", "Ratio H/L normalized *"),
    feature=EACH_ROW,
    peptide="Sequence",
    n_peptides="",
    annotation=("Gene names",),
    q_values=(),
)
_MAXQUANT_EVIDENCE = _MAXQUANT_PEPTIDES._replace(
    table="evidence",
    marks=(),
    quantities=("Intensity",),
    run="Raw file",
    feature=("Modified sequence|Sequence", "Modifications", "Charge"),
    repeats="sum",
    design=("Experiment", "Fraction"),
    alias="Experiment",
)


def _with_reporters(export: Export) -> tuple[Export, Export]:
    reporters = export._replace(
        quantities=("Reporter intensity corrected *", "Reporter intensity *"),
        sample=r"(?P<dye>\d+)(?:[\W_](?P<run>.+))?",
        feature=export.feature and EACH_ROW,
        labelled="",
    )
    return reporters, export


_DIANN_MATRIX = Export(
    "DIA-NN",
    "pg_matrix",
    marks=("Protein.Ids|Protein.Names|Genes|First.Protein.Description",),
    protein="Protein.Group",
    quantities=("matrix=*",),
    n_peptides="N.Sequences",
    symbol="Genes",
    description="First.Protein.Description",
    annotation=("Protein.Names", "Genes"),
    unused="N.Proteotypic.Sequences|Proteotypic|Precursor.Charge|Modified.Sequence",
)
_DIANN_REPORT = _DIANN_MATRIX._replace(
    table="report",
    marks=(),
    quantities=("Precursor.Normalised", "Precursor.Quantity", "Ms1.Normalised", "Ms1.Area"),
    run="Run|File.Name",
    dye="Channel",
    feature=("Precursor.Id|Modified.Sequence", "Precursor.Charge"),
    peptide="Stripped.Sequence|Modified.Sequence",
    n_peptides="",
    accessions="Protein.Group",
    drops=(Drop("decoy", "Decoy"),),
    q_values=tuple(f"{scope}Q.Value" for scope in ("", "PG.", "Global.", "Global.PG.", "Lib.", "Lib.PG.", "Channel.")),
)

_FRAGPIPE = Export(
    "FragPipe",
    "combined_protein",
    marks=("Protein Probability|Combined Total Peptides|Entry Name|Indistinguishable Proteins",),
    protein="Protein ID|Protein",
    quantities=(
        *("* MaxLFQ Intensity", "* Intensity", "* Razor Intensity", "* Unique Intensity", "* Total Intensity"),
        *("* MaxLFQ Unique Intensity", "* MaxLFQ Total Intensity"),
    ),
    sample="(?!(?:Razor|Unique|Total|MaxLFQ)$).+",
    n_peptides="Combined Total Peptides|Unique Stripped Peptides|Total Peptides",
    symbol="Gene|Gene Names",
    description="Description|Protein Description",
    annotation=("Entry Name", "Organism"),
    accessions="Protein",
)
_TMT_INTEGRATOR = _FRAGPIPE._replace(
    table="TMT-Integrator",
    marks=("ReferenceIntensity",),
    protein="Index",
    quantities=("abundance=*",),
    sample="(?!RefD?Int[\\W_]).+",
    logged=True,
    n_peptides="NumberPSM",
    symbol="Gene|Index",
    annotation=("ProteinID", "Entry Name", "Organism"),
    accessions="Protein|ProteinID",
    unused="MaxPepProb|Start|End|Length|Protein Length|Spectrum Number|Indistinguishable Proteins|Mapped Genes",
)

_SPECTRONAUT_PIVOT = Export(
    "Spectronaut",
    "pivot report",
    marks=(),
    protein="PG.ProteinGroups|PG.ProteinAccessions|PG.UniProtIds",
    quantities=("* PG.Quantity", "* PG.MS2Quantity", "* PG.MS1Quantity"),
    sample=r"(?:\[\d+\]\s*|X\.\d+\.\.)?(?P<name>.+)",
    peptide="PEP.StrippedSequence|EG.StrippedSequence|EG.ModifiedSequence|EG.ModifiedPeptide|EG.PrecursorId",
    n_peptides="PG.NrOfStrippedSequencesIdentified (Experiment-wide)",
    symbol="PG.Genes",
    description="PG.ProteinDescriptions",
    annotation=("PG.ProteinNames", "PG.Genes", "PG.Organisms"),
    drops=(Drop("decoy", "EG.IsDecoy"), Drop("imputed", "EG.IsImputed")),
    q_values=("EG.Qvalue", "PG.Qvalue"),
)
_SPECTRONAUT = _SPECTRONAUT_PIVOT._replace(
    table="report",
    quantities=("FG.Quantity", "EG.TotalQuantity (Settings)", "FG.MS2Quantity", "FG.MS1Quantity", "FG.MS2RawQuantity"),
    run="R.FileName|R.Raw File Name|R.Label",
    feature=("EG.PrecursorId|EG.ModifiedSequence|EG.ModifiedPeptide|FG.LabeledSequence|FG.Id", "FG.Charge"),
    design=("R.Condition", "R.Replicate", "R.Fraction"),
    alias="R.Label",
)

_DISCOVERER = Export(
    "Proteome Discoverer",
    "proteins",
    marks=(),
    protein="Accession",
    quantities=("Abundance *", "Abundances (Normalized) *", "Abundances (Scaled) *", "Area *"),
    sample=rf"(?=F\d|{TAG})(?P<run>F\d+)?[\W_]*(?P<dye>{TAG}(?![a-z\d]))?.*",
    n_peptides="# Peptides|Number of Peptides|X..Peptides|# Unique Peptides|Number of Unique Peptides",
    symbol="Gene Symbol",
    description="Description|Master Protein Descriptions|Protein Descriptions",
    annotation=("Marked as",),
    drops=(
        Drop("not a master protein", "Master", ".*candidate|none|.*rejected"),
        Drop("contaminant", "Contaminant"),
        Drop("over 1% FDR", "Protein FDR Confidence: Combined|Protein FDR Confidence", "medium|low"),
    ),
    q_values=("Exp. q-value: Combined|Exp. q-value",),
)
_DISCOVERER_PEPTIDES = _DISCOVERER._replace(
    table="peptide groups",
    marks=("Annotated Sequence|Sequence",),
    protein="Master Protein Accessions|Protein Group Accessions|Protein Accessions",
    feature=EACH_ROW,
    peptide="Sequence|Annotated Sequence",
    n_peptides="",
    drops=(
        Drop("contaminant", "Contaminant"),
        Drop("over 1% FDR", "Confidence|Confidence Level", "medium|middle|low"),
        Drop("rejected", "PSM Ambiguity", "rejected|unconsidered"),
        Drop("rejected", "Quan Info", "(excluded|rejected|not ?reliable|inconsistent).*"),
    ),
    q_values=("Percolator q-Value|q-Value|Qvality q-value",),
)
_DISCOVERER_PSMS = _DISCOVERER_PEPTIDES._replace(table="PSMs", run="Spectrum File|File ID", alias="File ID")

_MSSTATS = Export(
    "MSstats",
    "features",
    marks=(),
    protein="ProteinName",
    quantities=("Intensity", "Area"),
    run="Run|FileName",
    dye="Channel",
    feature=("PSM|PeptideModifiedSequence|PeptideSequence", "PrecursorCharge|Charge", "FragmentIon", "ProductCharge"),
    peptide="PeptideSequence|PeptideModifiedSequence",
    drops=(Drop("heavy standard", "IsotopeLabelType", "h|heavy"),),
    design=("Condition", "BioReplicate", "Mixture", "TechRepMixture", "Fraction", "*"),
    alias="Reference",
    unused="RetentionTime",
)

_OLINK = Export(
    "Olink",
    "NPX",
    marks=(),
    protein="OlinkID",
    quantities=("NPX", "PCNormalizedNPX"),
    run="SampleID",
    logged=True,
    can_be_zero=True,
    symbol="Assay",
    annotation=("UniProt", "Panel"),
    drops=(
        Drop("control sample", "SampleType", ".*(control|ctrl).*"),
        Drop("control sample", "SampleID", "control_sample.*"),
        Drop("control assay", "AssayType", ".*(control|ctrl).*"),
        Drop("control assay", "Assay", r"(incubation|amplification|extension|inc|det|ext) (control|ctrl).*"),
    ),
    design=("*",),
    unused="LOD|MissingFreq|Count|ExtNPX",
)

# The first that fits tells the table. All of that program and table then offer their quantities.
EXPORTS = (
    *_with_reporters(_MAXQUANT_EVIDENCE),
    *_with_reporters(_MAXQUANT_PEPTIDES),
    *_with_reporters(_MAXQUANT_GROUPS),
    _DIANN_REPORT,
    _DIANN_REPORT._replace(quantities=("PG.MaxLFQ", "PG.Normalised", "PG.Quantity", "PG.TopN"), feature=()),
    _DIANN_REPORT._replace(
        protein="Genes", quantities=("Genes.MaxLFQ", "Genes.MaxLFQ.Unique", "Genes.Normalised"), feature=()
    ),
    _DIANN_MATRIX._replace(table="pr_matrix", feature=("Precursor.Id",), peptide="Stripped.Sequence"),
    _DIANN_MATRIX,
    _TMT_INTEGRATOR._replace(
        table="TMT-Integrator peptides",
        marks=("ReferenceIntensity", "Index", "Peptide"),
        protein="ProteinID",
        feature=EACH_ROW,
        peptide="Peptide",
        n_peptides="",
    ),
    _TMT_INTEGRATOR,
    _FRAGPIPE._replace(
        table="combined_peptide",
        marks=("Peptide Sequence",),
        quantities=("* Intensity", "* MaxLFQ Intensity"),
        feature=EACH_ROW,
        peptide="Peptide Sequence",
    ),
    _FRAGPIPE,
    _SPECTRONAUT,
    _SPECTRONAUT._replace(quantities=("PEP.Quantity",), feature=("PEP.GroupingKey|PEP.StrippedSequence",)),
    _SPECTRONAUT._replace(
        quantities=("F.NormalizedPeakArea", "F.PeakArea"),
        marks=("F.FrgIon",),
        feature=(*_SPECTRONAUT.feature, "F.FrgIon", "F.Charge", "F.FrgLossType"),
        drops=(*_SPECTRONAUT.drops, Drop("rejected", "F.ExcludedFromQuantification")),
    ),
    _SPECTRONAUT._replace(quantities=("PG.Quantity", "PG.MS2Quantity", "PG.MS1Quantity"), feature=()),
    _SPECTRONAUT_PIVOT._replace(
        quantities=("* EG.TotalQuantity (Settings)", "* PEP.Quantity", "* FG.Quantity"), feature=EACH_ROW
    ),
    _SPECTRONAUT_PIVOT,
    _DISCOVERER_PSMS._replace(quantities=("Abundance *", "reporters=*"), sample=rf"X?(?P<dye>{TAG})"),
    _DISCOVERER_PSMS._replace(
        quantities=("Precursor Abundance", "Precursor Area", "Intensity"),
        feature=("Annotated Sequence|Sequence", "Modifications", "Charge"),
    ),
    _DISCOVERER_PEPTIDES,
    _DISCOVERER,
    _MSSTATS,
    _MSSTATS._replace(
        table="proteins",
        protein="Protein",
        quantities=("Abundance", "LogIntensities"),
        run="originalRUN|Run",
        feature=(),
        logged=True,
        design=(*_MSSTATS.design[:-1], "GROUP", "SUBJECT"),
    ),
    _OLINK,
)
