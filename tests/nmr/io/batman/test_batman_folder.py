import numpy as np
import pytest
from numpy.testing import assert_allclose

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, is_batman_folder, open_spectra, read_batman_folder

HEADER = (
    "Metabolite,pos_in_ppm,couple_code,J_constant,relative_intensity,"
    "overwrite_pos,overwrite_truncation,Include_multiplet\n"
)
TABLE = HEADER + (
    'Lactic acid ,1.3,"1,2","8.0,2.0 ",4,1.33,n,1\n'
    'Lactic acid,4.1,-1,"3,-12","0.25,0.75",n,0.004,1\n'
    'Lactic acid,oops,-1,"1,2",,n,n,0\n'
    "Acetate,1.92,0,,3,n,n,1\n"
    'Glutamine,2.45,-2,"2.5,2.3",2,n,n,1\n'
    "Unused,x,y,z,1,n,n,1\n"
)
OPTIONS = """%% a comment: with a colon
ppmRange - ranges (e.g.: two): (2.6,1.2) (4.0, 4.2)
specNo - spectra (e.g. 1,3-4 etc.):  1,3
paraProc - processes: 2
negThresh - floor: -0.5
scaleFac - divisor: 1000
downSamp - step: 1
randSeed  - seed: 25
multFile - table: 2
cfeFlag - shared: 0
specFreq - MHz: 600
muMean - width: 0
rdelta - shift: 0.02
csFlag - per spectrum: 0
"""
PPM = np.round(np.linspace(5, 0, 501), 2)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "PureSpectraTemplate").mkdir()
    files = {
        "batmanOptions.txt": OPTIONS,
        "multi_data_user.csv": TABLE,
        "metabolitesList.csv": "Lactic acid\n%Unused\nacetate\nGlutamine\n",
        "NMRdata.txt": "ppm\tA\tA\tB\n" + "".join(f"{x}\t{x + 1}\t{x + 2}\t{x + 3}\n" for x in PPM),
        "PureSpectraTemplate/Glutamine.txt": "".join(f"{x}\t{int(x == 2.35)}\n" for x in PPM),
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.replace("\n", "\r").encode())
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def described(project):
    return [
        (each.name, part.position, part.offsets_hz, part.areas, part.max_shift)
        for each in project.metabolites
        for part in each.multiplets
    ]


EXPECTED = [
    ("Lactic acid", 1.33, (-6, -4, -2, 2, 4, 6), (0.5, 1, 0.5, 0.5, 1, 0.5), 0.02),
    ("Lactic acid", 4.1, (-12, 3), (0.75, 0.25), 0.004),
    ("acetate", 1.92, (0,), (3,), 0.02),
    ("Glutamine", 2.45, (), (2,), 0.02),
]


def test_whole_folder(folder):
    project = read_batman_folder(folder)
    assert is_batman_folder(folder)
    assert described(project) == EXPECTED
    assert [(each.name, each.original_name) for each in project.sources] == [
        ("A", "A"),
        ("A (2)", "A"),
        ("B", "B"),
    ]
    assert (project.selected, project.seed, project.processes, project.scale_factor) == ((0, 2), 25, 2, 1000)
    assert (project.regions, project.notices) == (((1.2, 2.6), (4.0, 4.2)), ())
    assert_allclose(project.sources[1].load().intensity, PPM[::-1] + 2)
    assert open_spectra(folder)[0].load().mhz == 600


def test_raster_is_centred_on_the_middle_of_its_range(folder):
    offsets, intensity = read_batman_folder(folder).metabolites[2].multiplets[0].raster
    assert_allclose([offsets[0], offsets[intensity.argmax()], offsets[-1]], [-0.1, -0.05, 0.1])


def test_table_saved_with_semicolons_and_decimal_commas(folder):
    (folder / "multi_data_user.csv").unlink()
    (folder / "MULTI_DATA_USER.CSV").write_text(
        "My table;;\n\n"
        + HEADER.upper().replace(",", ";").replace("OVERWRITE_TRUNC", "OLD;OVERWRITE_TRUNC")
        + "Lactic acid;1,3;1,2;8,0,2,0;4;1,33;n;N;1;\n"
        "Lactic acid;4,1;-1;3,-12;0,25,0,75;n;n;0,004;1\n"
        "Acetate;1,92;0;0;3;n;n;n;1\n"
        "Glutamine;2,45;-2;2.5,2.3;2;n;n;n;1\n",
        "utf-16",
    )
    assert described(read_batman_folder(folder)) == EXPECTED


def test_both_tables_do_not_count_a_multiplet_twice(folder):
    (folder / "multi_data.csv").write_text(
        HEADER + "Acetate,1.91,0,,3,n,n,1\nAcetate,2.2,1,6.93 4 ,1,n,n,1\n"
    )
    edit(folder / "batmanOptions.txt", "table: 2", "table: 3")
    project = read_batman_folder(folder)
    assert [row[1:3] for row in described(project) if row[0] == "acetate"] == [
        (2.2, (-3.467, 3.467)),
        (1.92, (0,)),
    ]
    assert "both multiplet tables" in project.notices[0]
    edit(folder / "batmanOptions.txt", "table: 3", "table: 1")
    assert [row[1] for row in described(read_batman_folder(folder, metabolites=["Acetate"]))] == [1.91, 2.2]


def test_positions_for_each_spectrum(folder):
    edit(folder / "batmanOptions.txt", "per spectrum: 0", "per spectrum: 1")
    shifts = folder / "chemShiftPerSpec.csv"
    shifts.write_text("multiplets,pos_in_ppm,A,A,B\nAcetate,1.92,n,n,1.95\nLactic acid,1.30,1.31,n,1.35\n")
    project = read_batman_folder(folder)
    found = [[each.multiplets[0].position for each in project.metabolites_for(k)] for k in range(3)]
    assert found == [[1.33, 1.92, 2.45], [1.33, 1.92, 2.45], [1.33, 1.95, 2.45]]
    assert "overwrite_pos wins" in project.notices[0]
    edit(folder / "multi_data_user.csv", "4,1.33,n", "4,n,n")
    project = read_batman_folder(folder)
    assert [project.metabolites_for(k)[0].multiplets[0].position for k in range(3)] == [1.31, 1.3, 1.35]
    edit(shifts, "Acetate", "Acetat")
    with pytest.raises(InputError, match=r"line 2: unknown metabolite 'Acetat'.*'Acetate'"):
        read_batman_folder(folder)


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        ("step: 1", "step: 3", "downSamp 3 is not applied"),
        ("width: 0", "width: 1", "muMean"),
        ("floor: -0.5", "floor: 0.003", "negThresh is not applied"),
        ("rdelta", "rdelat", "Did you mean 'rdelta'"),
        ("(2.6,1.2)", "(2,1.2)", "Glutamine is left out"),
    ],
)
def test_notices(folder, old, new, notice):
    edit(folder / "batmanOptions.txt", old, new)
    (found,) = read_batman_folder(folder).notices
    assert notice in found


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("metabolitesList.csv", "Lactic acid", "Lactat", "unknown metabolite 'Lactat'.*'Lactic acid'"),
        ("multi_data_user.csv", "1.92,0", "abc,0", "line 5: pos_in_ppm must be a number"),
        ("multi_data_user.csv", "1.92,0,,3,n,n,1", "1.92,0", "line 5: malformed row"),
        ("multi_data_user.csv", '"1,2","8', '1,2,"8', "line 2: malformed row"),
        ("multi_data_user.csv", "8.0,2.0 ", "8.0", "line 2: couple_code '1,2' needs 2"),
        ("multi_data_user.csv", "0.25,0.75", "1", "line 3: a list of lines"),
        ("multi_data_user.csv", "0,,3", "0,,-3", "line 5: relative_intensity must be above 0"),
        ("multi_data_user.csv", "2.5,2.3", "3.5,3.3", "no signal from 3.3 to 3.5"),
        ("multi_data_user.csv", "overwrite_pos", "overwite_pos", "Did you mean 'overwrite_pos'"),
        ("batmanOptions.txt", "(4.0, 4.2)", "(7,8)", "region from 7 to 8 ppm is empty"),
        ("batmanOptions.txt", ":  1,3", ": 4", "line 3.*no spectrum 4"),
        ("batmanOptions.txt", "shared: 0", "shared: 1", "cfeFlag 1.*not supported"),
        ("batmanOptions.txt", "specFreq", "%specFreq", "specFreq is missing"),
        ("batmanOptions.txt", "table: 2", "table: 1", r"multi_data\.csv: no such file"),
        ("batmanOptions.txt", "per spectrum: 0", "per spectrum: 1", r"PerSpec\.csv: no such file"),
    ],
)
def test_errors(folder, name, old, new, cause):
    edit(folder / name, old, new)
    with pytest.raises(InputError, match=cause):
        read_batman_folder(folder)


@pytest.mark.parametrize(
    "name", ["NMRdata.txt", "batmanOptions.txt", "metabolitesList.csv", "PureSpectraTemplate/Glutamine.txt"]
)
def test_missing_file(folder, name):
    (folder / name).unlink()
    assert is_batman_folder(folder)
    with pytest.raises(InputError, match=name):
        read_batman_folder(folder)


def test_real_rasters_land_on_glutamine(shared_data):
    project = read_batman_folder(shared_data / "mixture")
    spectrum = project.sources[0].load()
    glutamine = next(each for each in project.metabolites if each.name == "L-Glutamine")
    shifts = np.arange(-0.01, 0.01, 0.0001)
    for multiplet in glutamine.multiplets[1:]:
        offsets, shape = multiplet.raster
        overlap = [
            np.interp(multiplet.position + shift + offsets, spectrum.ppm, spectrum.intensity) @ shape
            for shift in shifts
        ]
        assert abs(shifts[np.argmax(overlap)]) < 0.002


def test_every_row_of_the_real_default_table(shared_data):
    from torch_mccavi.nmr.io.batman.multiplet_table import read_multiplet_rows

    rows = read_multiplet_rows(shared_data / "mixture/multi_data.csv")
    assert sum(row.multiplet().protons > 0 for row in rows) == 2502


def test_a_repeated_row_gets_a_note(folder):
    edit(folder / "multi_data_user.csv", "Unused,", "acetate,1.92,0,,3,n,n,1\nUnused,")
    with pytest.warns(InputWarning, match="line 7: repeats a row of acetate"):
        read_batman_folder(folder)


def test_columns_are_read_by_position_whatever_their_names(folder):
    edit(folder / "multi_data_user.csv", "relative_intensity", "no_of_protons")
    edit(folder / "multi_data_user.csv", "J_constant", "Hz")
    edit(folder / "multi_data_user.csv", "overwrite_pos", "new position")
    first = read_batman_folder(folder).metabolites[0].multiplets[0]
    assert (first.position, first.protons) == (1.33, 4)
