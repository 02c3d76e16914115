// SPDX-License-Identifier: MIT OR Apache-2.0

//! The finder, the data files and the verdict.

use super::plan::Plan;
use super::tally::Tally;
use super::{moves, Trial};
use crate::Result;
use std::path::Path;

fn plan(source: &str) -> Result<Plan> {
    let mut plan = Plan::default();
    plan.add("a.rs", source, &[])?;
    Ok(plan)
}

fn names(source: &str) -> Vec<String> {
    plan(source).unwrap().mutants.iter().map(|it| it.name.replace("a.rs: ", "")).collect()
}

fn switched(plan: &Plan) -> String {
    plan.switched[Path::new("a.rs")].replace("crate::switch::", "")
}

fn error<T>(result: Result<T>) -> String {
    result.err().expect("it is refused").to_string()
}

#[test]
fn the_moves_and_explanations_apply_to_the_library() {
    let plan = Plan::read(crate::root()).unwrap_or_else(|error| panic!("{error}"));
    assert!(plan.mutants.iter().filter(|it| it.change == "Made").count() >= 6);
}

#[test]
fn an_ordering_loses_one_half_at_a_time() {
    let source =
        "fn f() { a.load(Acquire); a.fetch_update(AcqRel, Relaxed, g); cmpxchg(a, 0, 1); }";
    let expected = [
        "f: load(Acquire) to Relaxed",
        "f: fetch_update(AcqRel) to Acquire",
        "f: fetch_update(AcqRel) to Release",
        "f: cmpxchg to Acquire",
        "f: cmpxchg to Release",
        "f: cmpxchg to AcqRel",
    ];
    assert_eq!(names(source), expected);
}

#[test]
fn fences_and_barriers_are_dropped() {
    let source = r#"fn f() { fence(Ordering::SeqCst); smp_wmb(); asm!("dmb ish"); asm!("cli") }"#;
    let expected = [
        "f: fence(SeqCst) dropped",
        "f: fence(SeqCst) to AcqRel",
        "f: smp_wmb dropped",
        "f: asm!(dmb) dropped",
    ];
    assert_eq!(names(source), expected);
}

#[test]
fn sites_are_found_in_macros_and_as_values() {
    let source = "const_fn! { fn f() { assert!(a.swap(1, Release)); b.map(smp_load_acquire) } }
        macro_rules! m { () => { fn g() { $crate::arch::smp_mb() } } }";
    let expected =
        ["f: swap(Release) to Relaxed", "f: smp_load_acquire to Relaxed", "g: smp_mb dropped"];
    assert_eq!(names(source), expected);
}

#[test]
fn comments_strings_imports_and_definitions_are_not_sites() {
    let source = r#"//! Acquire
        use a::{Ordering::{Acquire, Relaxed}, smp_mb as smp_rmb};
        /// `smp_mb()`
        #[doc(alias = cmpxchg)]
        fn smp_mb() { /* Release */ a.load(Relaxed); g("SeqCst"); cmpxchg_relaxed(a, 0, 1); }"#;
    assert_eq!(names(source), [""; 0]);
}

#[test]
fn a_site_is_named_by_its_type_function_and_turn() {
    let source = "impl<F: Fn() -> u8> a::Drop for Guard<'_, F> where F: Send {
            fn drop(&mut self) -> impl Sized { smp_mb(); if a { smp_mb() } }
        }
        trait Wait: Sized { fn wake() { smp_mb() } }";
    let expected = [
        "Guard::drop: smp_mb dropped",
        "Guard::drop: smp_mb #2 dropped",
        "Wait::wake: smp_mb dropped",
    ];
    assert_eq!(names(source), expected);
}

#[test]
fn an_ordering_in_an_unknown_form_is_an_error() {
    for body in [
        "const ORDER: Ordering = Acquire;",
        "a.load(if b { Acquire } else { Relaxed })",
        "helper(a, Release)",
        "a.helper(Release)",
        "AtomicU32::load(a, Acquire)",
        "fence(order)",
        "a.map(fence)",
        "smp_load_acquire::<W>(a)",
        "use Ordering::Acquire as Get;",
        "use arch::{smp_mb as full};",
    ] {
        assert!(error(plan(&format!("fn f() {{\n{body} }}"))).starts_with("line 2: "), "{body}");
    }
}

#[test]
fn a_whole_path_goes_behind_the_switch() {
    let plan = plan("fn f() { /* é */ a.store(1, x::Ordering::Release); arch::cmpxchg(a, 0, 1) }");
    let expected =
        "fn f() { /* é */ a.store(1, order::<0>(x::Ordering::Release)); cmpxchg::<1, _>(a, 0, 1) }";
    assert_eq!(switched(&plan.unwrap()), expected);
}

#[test]
fn a_move_applies_exactly_once_whatever_the_layout() {
    let apply = |source: &str, find: &str| -> Result<Plan> {
        let text = format!("[m]\nfile='a.rs'\nfunction='f'\nfind='{find}'\nreplace='g(WRONG);'");
        let mut plan = Plan::default();
        plan.add("a.rs", source, &moves::parse(&text)?)?;
        Ok(plan)
    };
    let plan = apply("fn e() { a(); b(); } fn f() { a(); // why\n b( ); }", "a(); b();").unwrap();
    assert_eq!(switched(&plan), "fn e() { a(); b(); } fn f() { g(on::<0>()); }");
    assert!(error(apply("fn f() { aa(); }", "a();")).contains("applies 0 times"));
    assert!(error(apply("fn f() { a(); a(); }", "a();")).contains("applies 2 times"));
    assert!(error(apply("fn f() { a(); smp_mb(); }", "a(); smp_mb();")).contains("inside a move"));
}

#[test]
fn a_stale_or_blank_explanation_is_an_error() {
    let mut plan = plan("fn f() { smp_mb() }").unwrap();
    assert!(error(plan.explain("['a.rs'.g]\n'smp_mb dropped'='why'")).contains("no mutant"));
    assert!(error(plan.explain("['a.rs'.f]\n'smp_mb dropped'=' '")).contains("blank"));
}

#[test]
fn a_run_fails_on_a_survivor_a_needless_explanation_or_too_few_kills() {
    let mut plan = plan("fn f() { smp_mb(); smp_rmb() }").unwrap();
    plan.explain("['a.rs'.f]\n'smp_rmb dropped'='why'").unwrap();
    let (plain, explained) = (&plan.mutants[0], &plan.mutants[1]);
    let run = |kills: usize, last, killed: bool| {
        let mut tally = Tally::new(kills + 1);
        (0..kills).for_each(|_| drop(tally.record(plain, Trial::KilledBy(String::new()))));
        tally.record(last, if killed { Trial::KilledBy } else { Trial::Lived }(String::new()));
        tally
    };
    assert_eq!(run(9, explained, false).to_string(), "mutants: 9 killed, 1 explained, 0 survived");
    assert!(run(9, explained, false).faults(true).is_empty());
    assert!(run(8, explained, false).faults(false).is_empty());
    assert!(run(8, explained, false).faults(true)[0].contains("90%"));
    assert!(run(99, plain, false).faults(false)[0].contains("survives"));
    assert!(run(99, explained, true).faults(false)[0].contains("take it out"));
}
