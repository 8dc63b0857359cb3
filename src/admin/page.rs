//! The dashboard as one response, since a browser can send no token for a script or a style.

use std::sync::LazyLock;

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use data_encoding::BASE64;
use sha2::{Digest, Sha256};

const MARKUP: &str = include_str!("dashboard/index.html");
const STYLE: &str = include_str!("dashboard/style.css");

/// Each after those that it imports.
const MODULES: &[&str] = &[
    include_str!("dashboard/dom.js"),
    include_str!("dashboard/format.js"),
    include_str!("dashboard/api.js"),
    include_str!("dashboard/colours.js"),
    include_str!("dashboard/ring.js"),
    include_str!("dashboard/lookup.js"),
    include_str!("dashboard/backends.js"),
    include_str!("dashboard/traffic.js"),
    include_str!("dashboard/what-if.js"),
    include_str!("dashboard/events.js"),
    include_str!("dashboard/main.js"),
];

struct Page {
    html: String,
    policy: String,
}

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    let lines = MODULES.iter().flat_map(|module| module.lines());
    let script = Vec::from_iter(lines.filter(|line| !line.starts_with("import "))).join("\n");
    // A browser digests the text with its line ends normalised.
    let style = STYLE.replace('\r', "");
    let [script_hash, style_hash] =
        [&script, &style].map(|text| BASE64.encode(&Sha256::digest(text)));
    Page {
        html: MARKUP
            .replace("<style></style>", &format!("<style>{style}</style>"))
            .replace("</script>", &format!("{script}</script>")),
        policy: format!(
            "default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; \
             connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
             frame-ancestors 'none'; require-trusted-types-for 'script'"
        ),
    }
});

pub async fn dashboard() -> Response {
    respond(PAGE.html.clone())
}

/// The page holds no data. Marked so, it asks for the token before it asks for any.
pub fn locked() -> Response {
    respond(PAGE.html.replacen("<body>", "<body data-locked>", 1))
}

fn respond(html: String) -> Response {
    (
        [(header::CONTENT_SECURITY_POLICY, PAGE.policy.as_str())],
        Html(html),
    )
        .into_response()
}
