//! Shows one folder under another path, to every call that takes a path:
//! `cargo run --example redirect_paths -- /data ./samples ls /data`.

use std::path::{Path, PathBuf};

use sbx::handler::{Answer, Call, Handler, Interests, Result, Stage, map_paths};
use sbx::{Policy, Sandbox};

struct Redirect {
    shown: PathBuf,
    real: PathBuf,
}

impl Handler for Redirect {
    fn interests(&self) -> Interests {
        Interests::new().stage(Stage::Rewrite).paths()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let swap = |path: &Path, from, to: &Path| Some(to.join(path.strip_prefix(from).ok()?));
        let (shown, real) = (&self.shown, &self.real);
        map_paths(call, |path| swap(path, shown, real), |path| swap(path, real, shown)).await
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args_os().skip(1);
    let (shown, real) =
        args.next().zip(args.next()).ok_or("usage: redirect_paths SHOWN REAL COMMAND...")?;
    let real = Path::new(&real).canonicalize()?;
    // The guards judge the real path, so that is the one to grant.
    let sandbox = Sandbox::new(Policy::new().fs_writable(&real));
    let report = sandbox.handler("redirect", Redirect { shown: shown.into(), real }).run(args)?;
    std::process::exit(report.exit_status().into())
}

#[cfg(test)]
mod tests {
    use sbx::handler::testkit::Kit;
    use sbx::handler::{Syscall, Verdict};

    use super::*;

    /// What `script` prints, with a fresh folder shown as `/shown`. The folder's name is too long for the stack.
    fn output(policy: impl Fn(&Path) -> Policy, script: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        let real = folder
            .path()
            .canonicalize()
            .unwrap()
            .join("r".repeat(if script.contains("socket") { 1 } else { 200 }));
        std::fs::create_dir(&real).unwrap();
        std::fs::write(real.join("secret"), "key").unwrap();
        let sandbox = Sandbox::new(policy(&real).cwd("/"));
        let report = sandbox
            .handler("redirect", Redirect { shown: "/shown".into(), real })
            .shell(script)
            .unwrap();
        assert!(report.success(), "{}", String::from_utf8_lossy(&report.stderr));
        String::from_utf8(report.stdout).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    fn writable(real: &Path) -> Policy {
        Policy::new().fs_writable(real)
    }

    #[test]
    fn every_kind_of_call_finds_the_folder() {
        let script = "set -e
            mkdir -p /shown/a/b; echo one > /shown/a/f; mv /shown/a/f shown/a/g; ln /shown/a/g /shown/h
            chmod 600 /shown/h; touch -d 2001-01-01 /shown/h; stat -c '%a %h' /shown/a/g; test -r /shown/h
            ln -s /shown/a/g /shown/l; readlink /shown/l; cat /shown/l; realpath /shown/l
            cd /shown/a/b; /bin/pwd; cat ../g; ls -d ../../../usr /usr/../shown/h; cd -P ../../..; /bin/pwd
            cp /bin/echo /shown/echo; /shown/echo ran; rm -r /shown/a /shown/echo; ls /shown";
        let wanted = "600 2 /shown/a/g one /shown/a/g /shown/a/b one ../../../usr /usr/../shown/h / ran h l secret";
        assert_eq!(output(writable, script), wanted);
        // With something denied, the supervisor makes most of these calls itself.
        assert_eq!(output(|real| writable(real).fs_denied(real.join("other")), script), wanted);
    }

    #[test]
    fn a_socket_file_is_found_too() {
        let script = "/usr/bin/python3 -c \"
import socket
a, b = (socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in 'ab')
a.bind('/shown/s'); b.sendto(b'1', '/shown/s'); b.sendmsg([b'2'], [], 0, '/shown/s'); b.connect('/shown/s'); b.send(b'3')
print(*(a.recv(1).decode() for _ in '123'))\"";
        assert_eq!(output(writable, script), "1 2 3");
    }

    #[test]
    fn the_policy_judges_the_real_path() {
        let script = "cat /shown/secret || echo refused";
        assert_eq!(output(writable, script), "key");
        assert_eq!(output(|real| writable(real).fs_denied(real.join("secret")), script), "refused");
        assert_eq!(output(|_| Policy::new(), script), "refused");
    }

    #[test]
    fn with_the_test_kit() {
        let kit = Kit::new(Redirect { shown: "/shown".into(), real: "/real".into() });
        kit.kernel(|call| {
            assert_eq!(call.read_path(call.arg(0))?, Path::new("/real/link"));
            call.write_bytes(call.arg(1), b"/real/file").map(|()| 10)
        });
        let buffer = kit.bytes([0; 16]);
        assert_eq!(
            kit.call(Syscall::readlink, [kit.string("/shown/link"), buffer, 16]),
            Verdict::Value(11)
        );
        assert_eq!(kit.read(buffer, 11), b"/shown/file");
    }
}
