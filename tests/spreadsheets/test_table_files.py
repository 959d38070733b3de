"""Tables as people and spreadsheets write them: each is read rightly, or refused with its cause."""

import pytest

from fdal.runtime.errors import InputError
from fdal.spreadsheets.table_files import read_table


@pytest.fixture
def read(tmp_path):
    def rows(content):
        (tmp_path / "k.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "k.csv").rows.tolist()

    return rows


@pytest.mark.parametrize(
    "content",
    [
        "10,0.9\n1040,4.7\n",
        "T (K),k (W/m K)\r\n10,0.9\r\n\r\n1040,4.7\r\n,\r\n",
        "Steel 304\nT;k\nK;W/(m K)\n10;0,9\n1.040,0;4,7\n",
        "sep=;\nT;k;source\n10;0,9;NIST\n1040;4,7;own\n",
        "# T k\n10 0.9\n1040   4.7\n",
        "T\tk\n10\t9E-1\n1040\t4.7\n".encode("utf-16"),
        'name,T,k\na,10,0.9\nb,"1,040",4.7\n',
        "h,x (m)\n0.9,10\n4.7,1040\n",
    ],
)
def test_a_table_as_spreadsheets_save_it(read, content):
    assert read(content) == [[10, 0.9], [1040, 4.7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T,k\n10,\n40,4.7\n80,8.3\n", "line 2: k is '', and not a number"),
        ("10,#N/A\n40,4.7\n80,8.3\n", "line 1: column 2 is '#N/A'"),
        ("T,k\n10,0.9\n40,4,7\n", "line 3 has more cells|line 2: .* not a number"),
        ("T\n10\n40\n", "has no line with two numbers"),
        ("1,2,3,4,5\n", "line 1 has 5 numbers"),
    ],
)
def test_a_file_that_is_no_table(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
