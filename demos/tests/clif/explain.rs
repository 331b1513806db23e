use crate::{IDLE, INVARIANT, assert_contains, fail, parse, succeed};
use std::fmt::Write;
use std::fs;

#[test]
fn a_move_is_told_with_its_line_and_its_blocks() {
    let remarks = succeed(&["explain"], INVARIANT);
    assert_contains(&remarks, "%invariant, line 1: moved 1 expression");
    assert_contains(
        &remarks,
        "line 6: moved `v4 = udiv v1, v2` out of its loop, to block0",
    );
}

#[test]
fn the_largest_comes_first_and_the_file_is_named_once() {
    let more = "v9 = sdiv v2, v1\nv10 = bxor v3, v9";
    let larger = (INVARIANT.replace("%invariant", "%larger"))
        .replace("v5 = isub v3", &format!("{more}\nv5 = isub v10"));
    let remarks = succeed(&["explain"], format!("{IDLE}{INVARIANT}{larger}{IDLE}"));
    assert_eq!(remarks.matches("<stdin>").count(), 1);
    let parts = [
        "%larger,",
        "moved `v9 =",
        "%invariant,",
        "Nothing to move in %idle (line 1) and %idle (line 31).",
    ];
    assert!(
        parts
            .map(|part| remarks.find(part).expect(&remarks))
            .is_sorted(),
        "{remarks}"
    );
}

#[test]
fn what_stays_for_one_reason_is_folded() {
    let load = |index| {
        format!(
            "v{index}0 = load.i64 notrap v1+{index}0\nv{}1 = bxor v{index}1, v{index}0\n",
            index + 1
        )
    };
    let loads: String = (1..4).map(load).collect();
    let body = format!("v11 = iadd v3, v3\n{loads}store notrap v41, v2\nv4 = iconst.i64 1");
    let input = INVARIANT.replace("v4 = udiv v1, v2", &body);
    let remarks = succeed(&["explain"], &input);
    assert_eq!(remarks.matches(": kept ").count(), 1, "{remarks}");
    assert_contains(&remarks, "likewise 2 more instructions, at lines ");
    assert_eq!(
        succeed(&["explain", "--all"], &input)
            .matches(": kept ")
            .count(),
        3
    );
}

#[test]
fn a_profile_steers_the_remarks() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("counts");
    let path = path.to_str().unwrap();
    let program = "\
int main(int n, int d = 2) {
    int sum = 0;
    for (int i = 0; i < n; i++)
        sum += i ^ (n / d);
    return sum;
}";
    let saving = |input: &str| -> f64 {
        let remarks = succeed(&["explain", "--load-profile", path], input);
        let (_, rest) = remarks
            .split_once("by its profile, saves about ")
            .expect(&remarks);
        rest.split(' ').next().unwrap().parse().unwrap()
    };
    succeed(&["run", "-", "100", "--save-profile", path], program);
    let short = saving(program);
    succeed(&["run", "-", "100000", "--save-profile", path], program);
    assert!(saving(program) > 100.0 * short);
    assert!(saving(&succeed(&["run", "-", "--clif", "before"], program)) > 100.0 * short);
    assert_contains(
        &fail(&["explain", "--load-profile", path], INVARIANT),
        "it fits no function",
    );

    let func = parse(INVARIANT).remove(0);
    let mut profile = lospre::Profile::new(&func);
    for (block, count) in func.layout.blocks().zip([1, 100_000, 1]) {
        profile.set_block_count(block, count);
    }
    fs::write(path, profile.to_bytes()).unwrap();
    assert!(saving(&format!("{IDLE}{INVARIANT}")) > 100_000.0);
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
    assert_contains(&remarks, "line 6: kept `v4 = load");
    assert_contains(&remarks, "(table): the store at line 8 has no alias region");
    assert_contains(&remarks, "give the store at line 8 an alias region");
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
    assert_contains(&remarks, "line 4: moved `sdiv`");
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

#[test]
fn the_changes_of_one_technique_are_folded() {
    let (mut slots, mut body) = (String::new(), String::new());
    for slot in 1..4 {
        writeln!(slots, "ss{slot} = explicit_slot 8").unwrap();
        writeln!(
            body,
            "v{slot}0 = stack_addr.i64 ss{slot}\nstore notrap v3, v{slot}0"
        )
        .unwrap();
    }
    let input = (INVARIANT.replace("block0(", &format!("{slots}block0("))).replace(
        "v4 = udiv v1, v2",
        &format!("{body}v4 = load.i64 notrap v10"),
    );
    let remarks = succeed(&["explain"], &input);
    assert_eq!(remarks.matches("(slot-promotion)").count(), 1, "{remarks}");
    assert_contains(&remarks, "likewise 2 more instructions");
    assert_contains(
        &succeed(&["explain", "--all"], &input),
        "`store notrap v3, v20` (ss2)",
    );
}
