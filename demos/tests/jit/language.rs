//! What programs mean.

use crate::prints;

#[track_caller]
fn main_prints(body: &str, expected: &str) {
    prints(&format!("void main() {{ {body} }}"), expected);
}

#[test]
fn integers_follow_c_and_wrap() {
    main_prints(
        "print(1 + 2 * 3, 10 - 4 - 3, -7 / 2, -7 % 2, 1 | 6 ^ 3 & 2, ~5);",
        "7 3 -3 -1 5 -6",
    );
    main_prints(
        "print(1 << 65, -8 >> 1, -1 >>> 60, 0xff, 1_000, 'a');",
        "2 -4 15 255 1000 97",
    );
    main_prints("print(0x7fffffffffffffff + 1);", "-9223372036854775808");
}

#[test]
fn floats_and_casts() {
    main_prints(
        "print(1 / 2, 1 / 2.0, .5e1, (int) -2.9, (float) 3, 1 / 0.0);",
        "0 0.5 5.0 -2 3.0 inf",
    );
    main_prints(
        "float nan = 0 / 0.0; print(nan == nan, nan != nan, nan < 1, !(nan >= 1));",
        "false true false true",
    );
    main_prints(
        "print((int) true, (bool) 256, 1 < 2 ? 1 : 2.5, 1 > 2 ? 1.5 : 2);",
        "1 true 1.0 2.0",
    );
}

#[test]
fn built_in_functions() {
    main_prints(
        "print(abs(-3), abs(-1.5), min(2, -1), max(2, 2.5), sqrt(9), floor(-1.5), ceil(1.2));",
        "3 1.5 -1 2.5 3.0 -2.0 2.0",
    );
    main_prints(
        "print(sin(0), cos(0), exp(0), log(1), pow(2, 10));",
        "0.0 1.0 1.0 0.0 1024.0",
    );
    prints(
        "int abs(int x) { return 7; } int main() { return abs(1); }",
        "7",
    );
}

#[test]
fn conditions_stop_early() {
    prints(
        "bool say(int n, bool b) { print(n); return b; }
         void main() { print(say(1, false) && say(2, true), say(3, true) || say(4, true)); }",
        "1\n3\nfalse true",
    );
}

#[test]
fn compound_assignment_evaluates_its_target_once() {
    prints(
        "int calls; int next() { calls++; return 1; }
         void main() { int[] a = {5, 6}; a[next()] *= 7; --a[0]; a[0] <<= 2; print(a[0], a[1], calls); }",
        "16 42 1",
    );
}

#[test]
fn loops_break_and_continue() {
    main_prints(
        "int s; for (int i = 0; ; i++) { if (i % 2) continue; if (i > 6) break; s += i; } print(s);",
        "12",
    );
    main_prints(
        "int i, s; while (i < 5) { i++; if (i == 2) continue; s += i; } print(s);",
        "13",
    );
    main_prints("int i; do { i++; continue; } while (i < 0); print(i);", "1");
}

#[test]
fn switch_falls_through() {
    main_prints(
        "for (int i = -1; i < 4; i++) {
            int s;
            switch (i) { case -1: s += 1; default: s += 10; break; case 1: continue; case 1 + 1: s = 2; }
            print(s);
        }",
        "11\n10\n2\n10",
    );
    main_prints(
        "switch (1 << 32) { case 0: case 1: case 2: print(0); break; default: print(1); }",
        "1",
    );
}

#[test]
fn arrays_and_records_are_references() {
    prints(
        "struct P { int x; bool seen; float[] v; }
         void bump(P p) { p.x++; p.seen = true; p.v[1] = 2; }
         void main() {
             P[] ps = new P[2](new P(1, false, new float[2]));
             P alias = ps[0];
             bump(alias);
             print(ps[0].x, ps[0].seen, ps[0].v[1], ps[1].x, ps[1].v[1], alias == ps[0], alias == ps[1]);
         }",
        "2 true 2.0 1 0.0 true false",
    );
    main_prints(
        "int[][] a = {{1}, {}, {2, 3}}; print(len(a), len(a[1]), a[2][1]);",
        "3 0 3",
    );
}

#[test]
fn a_store_through_one_name_is_seen_through_another() {
    prints(
        "struct C { int n; }
         int f(C a, C b, int[] x, int[] y) {
             int s;
             for (int i = 0; i < 4; i++) { s += 100 / a.n + x[0]; if (i & 1) { b.n++; y[0]++; } }
             return s;
         }
         int main() { C c = new C(1); int[] x = {0}; return f(c, c, x, x); }",
        "302",
    );
}

#[test]
fn bytes_and_text() {
    main_prints(
        "byte[] b = {200, 257}; b[0] += 100; print(b[0], b[1]); b[0] = -1; print(b[0]);",
        "44 1\n255",
    );
    main_prints(
        r#"byte[] s = "größer als\t8"; s[0] = 'G'; print(s, len(s)); print(); print("");"#,
        "Größer als\t8 14",
    );
}

#[test]
fn globals_constants_and_defaults() {
    prints(
        "enum { A, B = 5, C }; const float H = C / 4.0; const int[] T = {A, B, C}; int last = T[2];
         float scale(int x, float by = H) { return x * by; }
         void main() { T[0] = 9; last++; int A = 3; print(A, T[0], last, scale(2), scale(2, 4)); }",
        "3 9 7 3.0 8.0",
    );
}

#[test]
fn scopes_nest_and_dead_code_is_allowed() {
    prints(
        "int f() { int x = 1; { int x = x + 1; print(x); } while (true) { return x; x++; } }
         int main() { return f(); print(0); }",
        "2\n1",
    );
}

#[test]
fn the_manuals_example_runs() {
    let manual = include_str!("../../../docs/language.md");
    let block = |fence: &str| {
        manual
            .split(fence)
            .nth(1)
            .unwrap()
            .split("\n```")
            .next()
            .unwrap()
    };
    prints(block("```c\n"), block("```text\n"));
}
