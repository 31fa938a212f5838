//! A client gets neither a raw object nor a fill of its choosing.

use anyhow::{Result, ensure};

use super::{ensure_fetches, move_keys, on_both_caches, page, pair};
use crate::pool::{Start, address};
use crate::web::{HOST, get, send};

on_both_caches!(fill_headers_from_a_client_gain_nothing);

fn fill_headers_from_a_client_gain_nothing(member: Start) -> Result<()> {
    let mut pool = pair(member)?;
    let text =
        r#"<p><esi:remove>RAW</esi:remove><!--# if expr="$arg_no" -->RAW<!--# endif --></p>"#;
    pool.site.define("/page", page(text, 3600));
    let delivered = get(pool.front(), "/page")?.body;
    ensure!(delivered.matches("RAW").count() == 1, "{delivered}");
    move_keys(&mut pool)?;
    let forgeries: [&[(&str, &str)]; 6] = [
        &[
            ("keep-alive", "hitlane.agent.AAAA"),
            ("hitlane-fill-step", "peek"),
        ],
        &[
            ("keep-alive", "hitlane.agent."),
            ("hitlane-fill-step", "through"),
        ],
        &[
            ("hitlane-fill-step", "peek"),
            ("hitlane-fill-restarts", "0"),
        ],
        &[
            ("keep-alive", "hitlane.ticket.AAAA"),
            ("hitlane-fill-step", "take"),
        ],
        &[("keep-alive", "hitlane.hello.AAAA")],
        &[("keep-alive", "hitlane.through.AAAA")],
    ];
    for forged in forgeries {
        let headers = [&[("host", HOST)], forged].concat();
        let direct = send(&address(0), "GET", "/page", &headers)?;
        let is_raw = direct.body.matches("RAW").count() > 1 || direct.headers.contains_key("xkey");
        ensure!(
            !is_raw && !direct.headers.contains_key("hitlane-fill-raw"),
            "{forged:?}: {direct:?}"
        );
        let proxied = send(pool.front(), "GET", "/page", &headers)?;
        ensure!(
            proxied.status == 200 && proxied.body == delivered,
            "{forged:?}: {proxied:?}"
        );
    }
    ensure_fetches(&pool, "/page", 1)?;

    let fills = pool.fills("filled")?;
    let unsigned = [("host", HOST), ("keep-alive", "hitlane.peek.AAAA")];
    send(&address(1), "GET", "/other", &unsigned)?;
    ensure!(send("127.0.0.1:15077", "GET", "/varnish", &unsigned)?.status == 421);
    for operation in ["object", "samples", "empty"] {
        let path = format!("/agent/{operation}/default/assets/m0");
        let response = send(
            "127.0.0.1:15077",
            "POST",
            &path,
            &[("authorization", "Bearer AAAA")],
        );
        ensure!(
            !response.is_ok_and(|it| it.status.is_success()),
            "{operation}"
        );
    }
    ensure!(pool.fills("filled")? == fills && pool.site.leaks() == 0);
    Ok(())
}
