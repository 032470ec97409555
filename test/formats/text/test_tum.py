import numpy as np
import pytest
from made_inputs import T0

from msnav.errors import InputError
from msnav.formats.text.tum import read_trajectory, write_trajectory

TUM = "1700000000.000000001 1.5 2 3 0 0 0.6 0.8\n1700000000.1 4.5 5 6 0 0 0 1\n"
KITTI = "0.28 -0.96 0 1.5 0.96 0.28 0 2 0 0 1 3\n1 0 0 4.5 0 1 0 5 0 0 1 6\n"
STAMPS = np.array([T0 + 1, T0 + 10**8])


def read(tmp_path, text, stamps=None):
    path = tmp_path / "poses.txt"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_trajectory(path, stamps)


SAVED = {
    "TUM": TUM,
    "KITTI": KITTI,
    "comments": "# ground truth\n# timestamp tx ty tz qx qy qz qw\n\n" + TUM,
    "UTF-16": TUM.replace("\n", "\r\n").encode("utf-16"),
    "semicolons": "\ufeff" + TUM.replace(" ", ";").replace(".", ","),
    "decimal commas": TUM.replace(".", ","),
    "w first": f"#timestamp [ns],p_x,p_y,p_z,q_w,q_x,q_y,q_z\n"
    f"{T0 + 1},1.5,2,3,0.8,0,0,0.6\n{T0 + 10**8},4.5,5,6,1,0,0,0",
    **{
        names: f"time,{names}\n1700000000.000000001,1.5,2,3,0.8,0,0,0.6\n1700000000.1,4.5,5,6,1,0,0,0"
        for names in (
            "x,y,z,q0,q1,q2,q3",
            "x,y,z,q[0],q[1],q[2],q[3]",
            "pos_x,pos_y,pos_z,ori_w,ori_x,ori_y,ori_z",
            "east,north,up,Lage W,Lage X,Lage Y,Lage Z",
            ",".join(f"/slam/pose/position/{a}" for a in "xyz")
            + ","
            + ",".join(f"/slam/pose/orientation/{a}" for a in "wxyz"),
        )
    },
    "unsorted": "".join(reversed(TUM.splitlines(keepends=True))),
    "lost tracking": TUM + "1700000001 nan nan nan nan nan nan nan\n1700000002 0 0 0 0 0 0 0\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_poses(tmp_path, form):
    poses = read(tmp_path, SAVED[form], STAMPS)
    assert poses.stamps.tolist() == STAMPS.tolist()
    np.testing.assert_allclose(poses.positions, [[1.5, 2, 3], [4.5, 5, 6]])
    np.testing.assert_allclose(poses.quaternions, [[0, 0, 0.6, 0.8], [0, 0, 0, 1]], atol=1e-12)


def test_a_bare_file_that_seems_to_have_w_first_is_named_and_the_header_mends_it(tmp_path, caplog):
    text = "1 0 0 0 1 0 0 0\n2 1 0 0 1 0 0 0\n"
    read(tmp_path, text)
    header = caplog.messages[0].rpartition(": ")[2]
    assert read(tmp_path, f"{header}\n{text}").quaternions.tolist() == [[0, 0, 0, 1]] * 2


def test_written_poses_keep_every_nanosecond(tmp_path):
    write_trajectory(tmp_path / "a.tum", read(tmp_path, TUM))
    assert (tmp_path / "a.tum").read_text().startswith("1700000000.000000001 1.500000 ")
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "a.tum"), np.loadtxt(tmp_path / "poses.txt"), rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(
    ("text", "stamps", "said"),
    [
        (KITTI, None, "no times"),
        (KITTI, STAMPS[:1], "only 1 frames"),
        (KITTI.replace("0 0 1 6", "0 0 -1 6"), STAMPS, "line 2: the orientation"),
        (TUM.replace("0.6", "0.9"), None, "line 1: the orientation"),
        ("1 2 3 4 5 6 7\n", None, "7 columns"),
    ],
    ids=["no times", "too many", "mirrored", "not unit", "width"],
)
def test_what_is_no_pose_is_named(tmp_path, text, stamps, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text, stamps)
