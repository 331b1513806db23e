//! Every fault is a message with file and line, and a failing exit code.

use crate::Folder;

#[track_caller]
fn fails(program: &str, line: u32, cause: &str) {
    let folder = Folder::with(program);
    for flags in ["--off", "--check"] {
        folder
            .run(flags)
            .fails_with(&format!("error: test.toy:{line}: {cause}"));
    }
}

/// `body` stands on line 3.
#[track_caller]
fn main_fails(body: &str, cause: &str) {
    fails(
        &format!("struct P {{ int x; }}\nvoid main(int zero = 0) {{\n{body}\n}}\n"),
        3,
        cause,
    );
}

#[test]
fn syntax_errors() {
    fails("// Empty.", 1, "the program has no function `main`");
    fails(
        "void main() {\n  print(1);\n",
        2,
        "expected `}`, found the end of the file",
    );
    main_fails("int x = 1", "expected `;`, found `}`");
    main_fails("int x = ;", "expected an expression, found `;`");
    main_fails("int x = 1 @ 2;", "unexpected character '@'");
    main_fails("print(\"a);", "this quote is not closed");
    main_fails("/* a", "this comment is never closed");
    main_fails(
        "print(9223372036854775808);",
        "`9223372036854775808` is not a number",
    );
    main_fails("print(010);", "`010` would be octal");
    main_fails(
        "int a[3];",
        "an array is written `int[] a = new int[length]`",
    );
    main_fails(
        "zero == 1;",
        "expected a declaration, an assignment or a call",
    );
}

#[test]
fn type_errors() {
    main_fails("int x = 1.5;", "expected `int`, found `float`");
    main_fails("print(1.5 % 2);", "`%` does not apply to `float` and `int`");
    main_fails("print(y);", "unknown variable `y`");
    main_fails("f();", "unknown function `f`");
    main_fails("Q[] q = {};", "unknown type `Q`");
    main_fails("print(new P(1).y);", "`P` has no field `y`");
    main_fails("P p = new P();", "`P` needs a value for `x`");
    main_fails("main(1, 2);", "too many values for `main`");
    main_fails("print(main());", "`main` returns no value");
    main_fails("print(len(1));", "`len` does not apply to (int)");
    main_fails("zero[0] = 1;", "`int` is not an array");
    main_fails("const int c = 1; c++;", "this is `const`");
    main_fails("int zero;", "`zero` is already defined");
    main_fails(
        "switch (0) { case 1: case 1: }",
        "this `switch` already has a case 1",
    );
    main_fails(
        "switch (0) { default: continue; }",
        "`continue` is outside any loop",
    );
    fails(
        "int main() {\n  if (1 < 2) return 1;\n}",
        3,
        "`main` can end without returning",
    );
}

/// The front end's `can_move` flags rest on this.
#[test]
fn no_reference_can_be_null() {
    main_fails("P p;", "`p` needs a value");
    main_fails("P[] ps = new P[3];", "each element needs a value");
    main_fails("P p = (P) 0;", "expected `;`");
    main_fails("int[] a = (int[]) 0;", "expected `int[]`, found `int`");
    main_fails(
        "switch (1) { case 0: P p = new P(1); case 1: print(p.x); }",
        "unknown variable `p`",
    );
    fails(
        "int n = len(a);\nint[] a = {};\nvoid main() {}",
        1,
        "`a` is used before it has a value",
    );
    fails(
        "int[] a = f();\nint[] f() { return a; }\nvoid main() {}",
        1,
        "a global's value cannot call `f`",
    );
}

#[test]
fn traps() {
    main_fails(
        "int[] a = new int[2]; a[zero + 2] = 1;",
        "index out of bounds",
    );
    main_fails(
        "int[] a = new int[2]; print(a[zero - 1]);",
        "index out of bounds",
    );
    main_fails("print(1 / zero);", "division by zero");
    main_fails("print(1 % 0);", "division by zero");
    main_fails("print((1 << 63) / (zero - 1));", "the result does not fit");
    main_fails("print((int) (1e30 + zero));", "the result does not fit");
    main_fails("print((int) sqrt(zero - 1));", "NaN cannot be converted");
    fails(
        "\nint f(int n) {\n  return f(n + 1) + 1;\n}\nint main() { return f(0); }",
        2,
        "stack overflow",
    );
}

#[test]
fn an_invariant_trap_keeps_its_line_and_follows_the_output() {
    let folder = Folder::with(
        "void main(int rounds, int d) {
             for (int i = 0; i < rounds; i++) {
                 print(i);
                 if (i == 2)
                     print(7 / d);
             }
         }",
    );
    assert_eq!(folder.run("2 0").success(), "0\n1\n");
    let outcome = folder.run("5 0");
    outcome.fails_with("test.toy:5: division by zero");
    assert_eq!(outcome.stdout, "0\n1\n2\n");
}

#[test]
fn absurd_allocations() {
    main_fails("int[] a = new int[-1];", "the array length -1 is negative");
    main_fails("int[] a = new int[1 << 40];", "out of memory");
    main_fails(
        "float[] a = new float[0x7fffffffffffffff];",
        "out of memory",
    );
}

#[test]
fn nesting_and_size_are_limited() {
    let deep = "this nests or chains deeper than the limit of 256";
    for unit in [
        "(", "- ", "1 + ", "1 ? 1 : ", "f(", "{", "zero && ", "new int[",
    ] {
        main_fails(&format!("int x = {}1;", unit.repeat(50_000)), deep);
    }
    for unit in ["{", "if (zero) {} else ", "while (zero) ", "do "] {
        main_fails(&unit.repeat(50_000), deep);
    }
    main_fails(&format!("zero{} = 1;", ".x".repeat(50_000)), deep);
    main_fails(&format!("int{} a;", "[]".repeat(50_000)), deep);
    let chain = "+ 1".repeat(200);
    main_fails(
        &format!(
            "int x = {}1{};",
            "(".repeat(200),
            format!("){chain}").repeat(200)
        ),
        deep,
    );
    let parameters: String = (0..65).map(|n| format!("int p{n},")).collect();
    fails(
        &format!("void main({parameters}) {{}}"),
        1,
        "this exceeds the limit of 64 parameters",
    );
    let long = format!("void main(int n) {{ {} }}", "n++;".repeat(7000));
    fails(
        &long,
        1,
        "this definition exceeds the limit of 20000 tokens",
    );
    fails(
        &";".repeat(2 << 20),
        1,
        "the program is larger than the limit of 1 MiB",
    );
}

#[test]
fn nesting_within_the_limit_runs() {
    let arms: String = (0..240)
        .map(|n| format!("if (n == {n}) return {n} * 2; else "))
        .collect();
    crate::prints(
        &format!("int main(int n = 239) {{ {arms} return -1; }}"),
        "478",
    );
    crate::prints(
        &format!(
            "int main() {{ return {}1{}; }}",
            "abs(".repeat(240),
            ")".repeat(240)
        ),
        "1",
    );
}
