use crate::{IDLE, INVARIANT, assert_contains, fail, succeed};
use std::fmt::Write;
use std::fs;

#[test]
fn a_move_is_told_with_its_line_and_its_blocks() {
    let remarks = succeed(&["explain"], INVARIANT);
    assert_contains(&remarks, "<stdin>:1: %invariant: moved 1 expression");
    assert_contains(
        &remarks,
        "<stdin>:6: moved `v4 = udiv.i64 v1, v2` from block1 to block0",
    );
}

#[test]
fn an_obstacle_is_told_with_its_line_and_its_remedy() {
    let input = "\
function %blocked(i64, i64, i64) {
    region0 = 0 \"table\"
block0(v0: i64, v1: i64, v2: i64):
    jump block1(v0)
block1(v3: i64):
@0100 v4 = load.i64 notrap can_move region0 v1
      v5 = isub v3, v4
@0200 store notrap v5, v2
      brif v5, block1(v5), block2
block2:
    return
}";
    let remarks = succeed(&["explain"], input);
    assert_contains(&remarks, "<stdin>:6: kept `v4 = load");
    assert_contains(
        &remarks,
        "(table) in block1: the store at line 8 has no alias region",
    );
    assert_contains(&remarks, "give the store an alias region");
}

#[test]
fn a_demo_program_is_explained_by_its_own_lines() {
    let program = "\
int main(int n = 9, int d = 2) {
    int sum = 0;
    for (int i = 0; i < n; i++)
        sum += i ^ (n / d);
    return sum;
}";
    let remarks = succeed(&["explain", "--function", "main"], program);
    assert_contains(&remarks, "<stdin>:4: moved `");
    assert!(!remarks.contains("_start"));
    let message = fail(&["explain", "--function", "absent"], program);
    assert_contains(&message, "there is no function `absent`");
}

#[test]
fn the_page_is_whole_and_self_contained() {
    let page = succeed(&["explain", "--html", "-", "--target", "x86_64"], INVARIANT);
    for part in [
        "data-insertion=\"block0\"",
        "<del>v4 = udiv",
        "<ins>",
        "Tree-decomposition <span>width 1",
        "divq",
    ] {
        assert_contains(&page, part);
    }
    for outside in ["http", "src=", "href=", "@import"] {
        assert!(!page.contains(outside), "{outside}");
    }
}

#[test]
fn names_from_the_input_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("<img x='&'>.toy");
    let program = "\
int main(int n = 9, int d = 2) {
    while (n > 0) n -= 100 / d; // </samp><img y>
    return n;
}";
    fs::write(&path, program).unwrap();
    let page = succeed(&["explain", "--html", "-", path.to_str().unwrap()], "");
    assert!(!page.contains("<img"));
    assert_contains(&page, "&#60;img x=&#39;&#38;&#39;&#62;.toy");
    assert_contains(&page, "&#60;img y&#62;");
}

#[test]
fn a_large_input_gives_a_bounded_page_that_says_so() {
    let mut input = "function %large(i64) {\nblock0(v0: i64):\njump block1\n".to_owned();
    for block in 1..2000 {
        let [next, back] = [block + 1, (block - 3).max(1)];
        writeln!(input, "block{block}:\nbrif v0, block{next}, block{back}").unwrap();
    }
    input += "block2000:\nreturn\n}\n";
    input += &IDLE.repeat(30);
    let page = succeed(&["explain", "--html", "-"], input);
    for part in ["60 of 2001 blocks", "more lines", "24 functions of 31"] {
        assert_contains(&page, part);
    }
}
