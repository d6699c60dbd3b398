//! A relay in front of the S3 server. It sees each request, and can answer as the real service does
//! when something is wrong.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex, RwLock},
};

use super::{Backends, Cloud, provided};

type Rule = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

pub(crate) struct S3Relay {
    pub(crate) url: String,
    rule: RwLock<Rule>,
    seen: Mutex<Vec<Request>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    head: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Reply {
    Pass,
    /// With this status and error code.
    Error(u16, &'static str),
    Text(&'static str),
    /// The connection stays open.
    Never,
}

impl Request {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The length of a ranged read.
    pub(crate) fn range(&self) -> Option<u64> {
        let (first, last) = self.header("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some(last.parse::<u64>().unwrap() + 1 - first.parse::<u64>().unwrap())
    }
}

impl S3Relay {
    pub(crate) fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, rule): (_, Rule) =
            (format!("http://{}", listener.local_addr().unwrap()), Arc::new(|_| Reply::Pass));
        let relay = Arc::new(Self { url, rule: rule.into(), seen: Mutex::default() });
        let serving = relay.clone();
        std::thread::spawn(move || {
            for (client, relay) in listener.incoming().flatten().zip(std::iter::repeat(serving)) {
                std::thread::spawn(move || relay.serve(client));
            }
        });
        relay
    }

    /// A cloud on S3, behind a relay.
    pub(crate) fn cloud(configure: impl FnOnce(&mut Cloud)) -> (Cloud, Arc<Self>) {
        let relay = Self::start();
        let cloud =
            Cloud::start_with(Backends { s3: true, ..Backends::from_environment() }, |it| {
                it.storage.set("s3-endpoint", &relay.url);
                configure(it);
            });
        (cloud, relay)
    }

    /// Answers by this rule from now on, and forgets what it has seen. The rule may wait.
    pub(crate) fn on(&self, rule: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        self.seen.lock().unwrap().clear();
        *self.rule.write().unwrap() = Arc::new(rule);
    }

    pub(crate) fn seen(&self) -> Vec<Request> {
        self.seen.lock().unwrap().clone()
    }

    /// The lengths of the ranged reads among those.
    pub(crate) fn ranges(&self) -> Vec<u64> {
        self.seen.lock().unwrap().iter().filter_map(Request::range).collect()
    }

    fn serve(&self, mut client: TcpStream) -> std::io::Result<()> {
        let mut reader = BufReader::new(client.try_clone()?);
        let head: Vec<String> =
            reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
        let mut words = head.first().into_iter().flat_map(|line| line.split(' ')).map(String::from);
        let Some((method, path)) = words.next().zip(words.next()) else { return Ok(()) };
        let request = Request { method, path, head };
        let mut body =
            vec![0; request.header("content-length").map_or(0, |it| it.parse().unwrap())];
        reader.read_exact(&mut body)?;

        let rule = self.rule.read().unwrap().clone();
        self.seen.lock().unwrap().push(request.clone());
        let (status, text) = match rule(&request) {
            Reply::Pass => {
                let mut server = TcpStream::connect(provided("TEST_S3"))?;
                write!(server, "{}\r\nconnection: close\r\n\r\n", request.head.join("\r\n"))?;
                server.write_all(&body)?;
                return std::io::copy(&mut server, &mut client).map(drop);
            }
            Reply::Never => return reader.read_to_end(&mut body).map(drop),
            Reply::Text(text) => (200, text.into()),
            // Amazon quotes a token that it does not accept.
            Reply::Error(status, code) => (
                status,
                format!(
                    "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>{code}</Code><Message>In \
                     words.</Message><Token-0>{}</Token-0></Error>",
                    request.header("x-amz-security-token").unwrap_or_default()
                ),
            ),
        };
        let len = text.len();
        write!(
            client,
            "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {len}\r\n\r\n{text}"
        )
    }
}
