//! The attributes that mark end-to-end tests. Each makes a test that `cargo test` ignores and
//! `e2e/run` runs.

use proc_macro::TokenStream;
use quote::{ToTokens, quote};
use syn::{ItemFn, LitStr, parse_macro_input};

/// Runs `fn(&Scenario) -> Result<()>` on the cluster, in a namespace with the given name in its own.
#[proc_macro_attribute]
pub fn scenario(namespace: TokenStream, test: TokenStream) -> TokenStream {
    let namespace = parse_macro_input!(namespace as LitStr);
    let test = parse_macro_input!(test as ItemFn);
    let name = &test.sig.ident;
    wrap(&test, quote!(hitlane_e2e::Scenario::run(#namespace, #name)))
}

/// Runs `fn() -> Result<()>` in network, mount and process namespaces of its own.
#[proc_macro_attribute]
pub fn sandboxed(_: TokenStream, test: TokenStream) -> TokenStream {
    let test = parse_macro_input!(test as ItemFn);
    let name = &test.sig.ident;
    wrap(&test, quote!(crate::sandbox::sandbox(#name)))
}

/// A test of the same name as `test`, which makes `call` with `test` in scope.
fn wrap(test: &ItemFn, call: impl ToTokens) -> TokenStream {
    let name = &test.sig.ident;
    TokenStream::from(quote! {
        #[test]
        #[ignore = "run by e2e/run"]
        fn #name() -> anyhow::Result<()> {
            #test
            #call
        }
    })
}
