//! The report and the live page in headless Chromium: `chromium` on the path, or `$CHROMIUM`.
//!
//! Run with `cargo test --test program browser -- --ignored`. Screenshots go to `target/tmp`.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::live_page::Site;
use crate::report::MARKUP;
use crate::sandbox::{Sandbox, eventually, example};

/// One tab, driven by the DevTools protocol over a pipe.
struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    /// All that the browser has told unasked.
    events: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    fn start() -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "${CHROMIUM:-chromium}" "$@" 3<&0 4>&1 >/dev/null 2>&1"#, "-"]);
        command.args(["--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-quic"]);
        command.args(["--no-first-run", "--disable-background-networking", "--disable-sync"]);
        command.args(["--disable-component-update", "--window-size=1200,900"]);
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        // SAFETY: the call takes no arguments and cannot fail.
        if unsafe { libc::geteuid() } == 0 {
            command.arg("--no-sandbox");
        }
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser =
            Self { process, answers, session: None, events: Vec::new(), _profile: profile };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Network", "Log", "Runtime"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    /// Null if the call failed, as it does while a page is being replaced.
    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut call = json!({ "id": 1, "method": method, "params": params });
        self.session.iter().for_each(|session| call["sessionId"] = session.clone());
        write!(self.process.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert!(bytes.pop().is_some(), "Chromium is not installed, or has stopped");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == 1 {
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    fn evaluate(&mut self, script: &str) -> Value {
        let call = json!({ "expression": script, "returnByValue": true });
        self.call("Runtime.evaluate", call)["result"]["value"].take()
    }

    fn wait_for(&mut self, text: &str) {
        let there = format!(
            "document.readyState == 'complete' && document.body.innerText.includes({})",
            json!(text)
        );
        eventually(text, || (self.evaluate(&there) == true).then_some(()));
    }

    fn open(&mut self, url: &str, text: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.wait_for(text);
    }

    fn events(&self, method: &str) -> Vec<&Value> {
        self.events.iter().filter(|event| event["method"] == method).collect()
    }

    fn capture(&mut self, file: &str, method: &str, params: Value) -> Vec<u8> {
        let data = self.call(method, params)["data"].take();
        let bytes = BASE64_STANDARD.decode(data.as_str().unwrap()).unwrap();
        std::fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(file), &bytes).unwrap();
        bytes
    }

    /// Asserts that the page fits its window and its drawings hold their text, and photographs it.
    fn inspect(&mut self, name: &str) {
        let whole = json!({ "captureBeyondViewport": true });
        self.capture(&format!("{name}.png"), "Page.captureScreenshot", whole);
        let clipped = "[...document.querySelectorAll('svg text')].filter(text => {
            const [a, b] = [text, text.ownerSVGElement].map(e => e.getBoundingClientRect());
            return a.width && (a.left < b.left - 1 || a.right > b.right + 1 || a.bottom > b.bottom + 1);
        }).map(text => text.textContent)";
        assert_eq!(self.evaluate(clipped), json!([]), "{name}");
        assert_eq!(self.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
        assert_eq!(self.evaluate("document.querySelectorAll('#x, main script').length"), 0);
        assert_eq!(self.events("Runtime.exceptionThrown"), [&Value::Null; 0], "{name}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It leaves, with its helper processes, when its pipe closes.
        drop(self.process.stdin.take());
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "needs Chromium"]
fn reports_show_offline_and_print() {
    let sandbox = Sandbox::new();
    sandbox.write("markup.pw", MARKUP);
    let mut browser = Browser::start();
    for (name, model, flags, least_drawings) in [
        ("study", example("maintenance"), &["--study", "policy"][..], 5),
        ("sensitivity", example("space_mission"), &["--sensitivity"], 6),
        ("comparison", example("gprs"), &["--compare", "--replications", "200"], 7),
        ("markup", "markup.pw".into(), &["--study", "s", "--replications", "100"], 5),
    ] {
        let file = format!("{name}.html");
        sandbox.call(&[&["run", &model, "--report", &file], flags].concat()).exits(0);
        browser.events.clear();
        browser.open(&format!("file://{}", sandbox.path(&file).display()), "To repeat");
        browser.inspect(name);
        let drawn = "[...document.querySelectorAll('svg')].filter(s => s.clientHeight > 30).length";
        assert!(browser.evaluate(drawn).as_u64().unwrap() >= least_drawings, "{name}");
        let printed = browser.capture(&format!("{name}.pdf"), "Page.printToPDF", json!({}));
        assert!(printed.starts_with(b"%PDF"));
        let requests = browser.events("Network.requestWillBeSent");
        let urls = requests.iter().map(|event| event["params"]["request"]["url"].as_str().unwrap());
        assert_eq!(urls.filter(|url| !url.starts_with("data:")).count(), 1, "{requests:?}");
        assert_eq!(browser.events("Log.entryAdded"), [&Value::Null; 0], "{name}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_live_page_asks_for_the_token_and_fills_in() {
    let site = Site::start();
    site.sandbox.write("<b id=x>.pw", MARKUP);
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/", site.address), "Enter the token");
    browser.evaluate(&format!("document.forms[0].token.value = '{}'", site.token));
    browser.evaluate("document.querySelector('button').click()");
    browser.wait_for("None yet");

    site.submit(&["<b id=x>.pw", "--sweep", "`<b id=x>p`=-1,1", "--whole"]);
    let run = site.submit(&[&example("five_entities"), "--replications", "100"]);
    browser.wait_for(&run);
    browser.evaluate(&format!("document.querySelector('a[href$=\"{run}\"]').click()"));
    browser.wait_for("No node has solved");
    let labelled = |word: &str| {
        format!(
            "[...document.querySelectorAll('.graph text')].some(t => t.textContent.includes('{word}'))"
        )
    };
    eventually("a waiting task", || (browser.evaluate(&labelled("waiting")) == true).then_some(()));
    browser.inspect("live-waiting");

    let _node = site.sandbox.start(&["node", "--access", "a.toml"]);
    browser.wait_for("report");
    assert_eq!(browser.evaluate(&labelled("waiting")), false);
    assert_eq!(browser.evaluate(&labelled("done")), true);
    browser.inspect("live-done");
    browser.evaluate("document.querySelector('a[href$=report]').click()");
    browser.wait_for("To repeat this run");

    browser.open(&format!("http://{}/?token={}", site.address, site.token), "negative");
    assert_eq!(browser.evaluate("location.search"), "");
    browser.inspect("live-overview");
    drop(site);
    browser.wait_for("does not answer");
}
