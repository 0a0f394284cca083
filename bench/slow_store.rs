//! The tests' S3 store and proxies, for the benchmark group `buckets`.
//!
//! It keeps the store's files under the folder that is its argument, and prints the key id and the
//! secret. Then it answers each line of its input with one of JSON, until the input ends:
//!
//! - `bucket NAME DELAY_MS TAIL_MS RATE LINK_RATE SEED` makes a bucket with a proxy of its own,
//!   and gives the endpoint. The rates are the bytes a second of each connection, and of all
//!   replies together; 0 is no limit.
//! - `objects NAME` gives their keys and sizes.
//! - `traffic NAME` sums up the requests since `forget NAME`.

#[allow(dead_code, unused_imports)]
#[path = "../tests/harness/proxy/mod.rs"]
mod proxy;
#[allow(dead_code)]
#[path = "../tests/harness/s3.rs"]
mod s3;

use std::collections::HashMap;
use std::time::Duration;

use proxy::{Faults, Proxy};
use s3::{KEY_ID, SECRET, Store};

fn traffic(proxy: &Proxy) -> String {
    let (requests, peak) = (proxy.requests(), proxy.peak_concurrency());
    let sent: u64 = requests.iter().map(|it| it.body_bytes).sum();
    let fetched: u64 = requests.iter().map(|it| it.reply_bytes).sum();
    let count = requests.len();
    format!(r#"{{"requests": {count}, "sent": {sent}, "fetched": {fetched}, "at_once": {peak}}}"#)
}

fn main() {
    let store = Store::start(std::env::args().nth(1).expect("name a folder").as_ref());
    let mut proxies = HashMap::new();
    println!(r#"["{KEY_ID}", "{SECRET}"]"#);
    for line in std::io::stdin().lines().map_while(Result::ok) {
        match Vec::from_iter(line.split_whitespace())[..] {
            ["bucket", name, delay, tail, rate, link, seed] => {
                let [delay, tail, rate, link, seed] =
                    [delay, tail, rate, link, seed].map(|it| it.parse().unwrap());
                let [delay, tail] = [delay, tail].map(Duration::from_millis);
                let mut faults = Faults { delay, tail, seed, ..Faults::default() };
                [faults.bytes_per_second, faults.link_bytes_per_second] =
                    [rate, link].map(|it| (it > 0).then_some(it));
                let proxy = Proxy::before(store.address);
                proxy.set(faults);
                store.make_bucket(name);
                println!(r#""http://{}""#, proxy.address);
                proxies.insert(name.to_owned(), proxy);
            }
            ["objects", name] => println!("{:?}", store.list(name)),
            ["traffic", name] => println!("{}", traffic(&proxies[name])),
            ["forget", name] => {
                proxies[name].forget();
                println!("null");
            }
            _ => panic!("no such command: {line}"),
        }
    }
}
