//! A world with a name server and two echo servers, and guests that know their ports.

use crate::world::{Background, PYTHON, Ran, World, python};

const SERVERS: &str = include_str!("lab.py");

/// What every guest here can use, besides `PORT`, `OTHER` and `DNS`.
const PRELUDE: &str = r#"
    import select, struct
    TCP, UDP = socket.SOCK_STREAM, socket.SOCK_DGRAM
    def new(host='', kind=TCP, *options):
        s = socket.socket(socket.AF_INET6 if ':' in host else socket.AF_INET, kind)
        for option in options: s.setsockopt(socket.SOL_SOCKET, option, 1)
        return s
    def bound(host, port, kind=TCP, *options):
        s = new(host, kind, *options); s.bind((host, port))
        if kind == TCP: s.listen()
        return s
    def echoed(s):
        s.settimeout(10); assert s.recv(9) == b'hi'
    def echo(host, port, kind=TCP):
        with new(host, kind) as s: s.connect((host, port)); s.send(b'hi'); echoed(s)
    def reach(host, port, kind=TCP): attempt(lambda: echo(host, port, kind))
    def spawn(work, *args): threading.Thread(target=work, args=args, daemon=True).start()
    def sockaddr(host, port): return struct.pack('=H', 2) + struct.pack('>H4s8x', port, socket.inet_aton(host))
"#;

/// Gives a guest a second thread, so that the supervisor cannot leave its calls to the kernel.
const SECOND_THREAD: &str = "\n    spawn(time.sleep, 600)";

pub(crate) struct Lab {
    servers: Background,
    pub(crate) world: World,
    /// Echoes TCP and UDP at 127.0.0.1, 127.0.0.2 and ::1.
    pub(crate) port: u16,
    /// Does the same.
    pub(crate) other: u16,
    dns: u16,
    is_isolated: bool,
}

impl Lab {
    pub(crate) fn new() -> Self {
        Self::open(false)
    }

    /// On a network that has nothing but loopback, for guests that name any other address.
    pub(crate) fn isolated() -> Self {
        Self::open(true)
    }

    fn open(is_isolated: bool) -> Self {
        let world = World::new();
        world.write("zone", "");
        world.write("asked", "");
        let mode = if is_isolated { "isolated" } else { "shared" };
        let mut servers = world.start(&[PYTHON, "-c", SERVERS, mode]);
        let ports: Vec<u16> = servers.line().split(' ').flat_map(str::parse).collect();
        let [port, other, dns] = ports[..] else { panic!("the servers did not start") };
        Self { servers, world, port, other, dns, is_isolated }
    }

    /// Sets the name server's records: a line of `NAME TTL ADDRESS|ALIAS|silence` for each.
    pub(crate) fn zone(self, records: &str) -> Self {
        self.world.write("zone", records);
        self
    }

    /// The names that have reached the name server, sorted and each once.
    pub(crate) fn asked(&self) -> String {
        let log = self.world.read("asked");
        let names: std::collections::BTreeSet<_> = log.lines().collect();
        Vec::from_iter(names).join(" ")
    }

    pub(crate) fn python(&self, code: &str) -> [String; 3] {
        let Self { port, other, dns, .. } = self;
        python(&format!("{PRELUDE}    PORT, OTHER, DNS = {port}, {other}, {dns}\n    {code}"))
    }

    /// The command that runs `argv` under the words of `flags`, in which `PORT` and `OTHER` are replaced.
    pub(crate) fn confined(&self, flags: &str, argv: &[impl AsRef<str>]) -> Vec<String> {
        let flags = format!("--dns-server 127.0.0.1:{} {flags}", self.dns)
            .replace("PORT", &self.port.to_string())
            .replace("OTHER", &self.other.to_string());
        self.world.confined(&Vec::from_iter(flags.split_whitespace()), argv)
    }

    fn inside(&self, argv: &[String]) -> Ran {
        let pid = self.servers.child.id().to_string();
        let enter = [PYTHON, "-c", SERVERS, "enter", &pid].map(String::from);
        self.world.host(&[if self.is_isolated { &enter[..] } else { &[] }, argv].concat())
    }

    pub(crate) fn host(&self, code: &str) -> Ran {
        self.inside(&self.python(code))
    }

    pub(crate) fn py(&self, flags: &str, code: &str) -> Ran {
        self.inside(&self.confined(flags, &self.python(code)))
    }

    pub(crate) fn start(&self, flags: &str, code: &str) -> Background {
        assert!(!self.is_isolated);
        self.world.start(&self.confined(flags, &self.python(code)))
    }

    /// Runs `code`, and returns the report too.
    pub(crate) fn reported(&self, flags: &str, code: &str) -> (Ran, serde_json::Value) {
        let ran = self.py(&format!("--report report.json {flags}"), code);
        (ran, serde_json::from_str(&self.world.read("report.json")).unwrap())
    }

    /// Checks what `code` prints under `flags`, with one thread and with two, and then unconfined.
    #[track_caller]
    pub(crate) fn contrast(&self, flags: &str, code: &str, confined: &str, unconfined: &str) {
        self.py(flags, code).prints(confined);
        self.py(flags, &format!("{SECOND_THREAD}\n    {code}")).prints(confined);
        self.host(code).prints(unconfined);
    }

    /// Checks that `flags` make no difference.
    #[track_caller]
    pub(crate) fn same(&self, flags: &str, code: &str, wanted: &str) {
        self.contrast(flags, code, wanted, wanted);
    }
}
