//! One run of ffmpeg. It gets a bare H.264 stream on a pipe, and may open nothing else.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use hearth_media::derived::Recipe;
use hearth_policy::units::{Size, Span};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process_group, prlimit};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;

/// How long ffmpeg may take to say what it can do, from a cold disk.
const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

/// Serving comes before transcoding.
const NICENESS: i32 = 5;

/// One thread makes the output the same each time, and a job's cost one core.
const INPUT: &str = "-nostdin -hide_banner -v error -xerror -filter_threads 1 \
    -protocol_whitelist pipe -threads 1 -err_detect explode -noautorotate -reinit_filter 0 -f h264";

/// x264's presets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Preset {
    Ultrafast,
    Superfast,
    Veryfast,
    Faster,
    Fast,
    Medium,
    Slow,
}

/// The ffmpeg to use, and what one run may take.
pub(super) struct Program<'a> {
    pub path: &'a Path,
    pub time_limit: Span,
    pub memory_limit: Size,
}

/// What to run.
pub(super) struct Task {
    arguments: String,
    input: Vec<u8>,
    most_output: u64,
}

impl Task {
    /// Scales and encodes `video`.
    pub fn encode(video: Vec<u8>, recipe: &Recipe, preset: Preset, most_output: u64) -> Self {
        let Recipe { size: (width, height), frame_rate, x264 } = recipe;
        let preset = format!("{preset:?}").to_lowercase();
        let arguments = format!(
            "-r {frame_rate} -i pipe:0 -vf scale={width}:{height} -c:v libx264 -threads 1 \
             -preset {preset} -x264-params {x264} -f h264 pipe:1"
        );
        Self { arguments, input: video, most_output }
    }

    /// Decodes `video`, and gives the pictures numbered `wanted` in grey, at one size.
    pub fn pictures(video: Vec<u8>, wanted: &[usize], (width, height): (u32, u32)) -> Self {
        let each: Vec<_> = wanted.iter().map(|number| format!("eq(n\\,{number})")).collect();
        let arguments = format!(
            "-r 25 -i pipe:0 -vf scale={width}:{height},select={},setpts=N/25/TB,format=gray \
             -f rawvideo pipe:1",
            each.join("+")
        );
        let most_output = u64::from(width) * u64::from(height) * wanted.len() as u64;
        Self { arguments, input: video, most_output }
    }
}

fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    let kept = ["PATH", "LD_LIBRARY_PATH"].map(|name| Some((name, std::env::var_os(name)?)));
    command.env_clear().envs(kept.into_iter().flatten()).process_group(0);
    command
}

/// Says what is wrong, if `program` is not an ffmpeg that can encode H.264.
pub(super) fn check(program: &Path) -> Result<(), String> {
    let name = program.display();
    let mut command = command(program);
    command.args(["-hide_banner", "-h", "encoder=libx264"]);
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let mut child = child.map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => format!("ffmpeg is not installed (no `{name}` was found)"),
        _ => format!("ffmpeg cannot be run as `{name}`: {error}"),
    })?;
    let began = Instant::now();
    while matches!(child.try_wait(), Ok(None)) {
        if began.elapsed() > CHECK_TIMEOUT {
            let _ = (kill_process_group(Pid::from_child(&child), Signal::KILL), child.wait());
            return Err(format!("ffmpeg (`{name}`) does not answer"));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let mut help = [0; 256];
    let length = child.stdout.take().and_then(|mut out| out.read(&mut help).ok()).unwrap_or(0);
    let has_x264 = help[..length].starts_with(b"Encoder libx264");
    has_x264.then_some(()).ok_or_else(|| format!("ffmpeg (`{name}`) has no libx264 encoder"))
}

/// Runs `task` until it ends, passes the time limit or `abandoned` comes. No process outlives this.
pub(super) async fn run(
    program: Program<'_>,
    task: Task,
    abandoned: impl Future<Output = ()>,
) -> Result<Vec<u8>, String> {
    let mut command = tokio::process::Command::from(command(program.path));
    command.args(INPUT.split_whitespace().chain(task.arguments.split_whitespace()));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.kill_on_drop(true).spawn().map_err(|error| error.to_string())?;
    let pid = child.id().and_then(|id| Pid::from_raw(id as i32)).ok_or("it has no id")?;
    let work = async {
        confine(pid, &program).map_err(|error| format!("its limits cannot be set: {error}"))?;
        exchange(&mut child, task).await
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = tokio::time::sleep(program.time_limit.0) => Err("it passed the time limit".into()),
        () = abandoned => Err("it passed the deadline, or its player left".into()),
    };
    // Once it has been waited for, its id may be another's.
    if child.id().is_some() {
        let _ = kill_process_group(pid, Signal::KILL);
        let _ = child.wait().await;
    }
    outcome
}

/// Set before it is given any input.
fn confine(pid: Pid, program: &Program) -> rustix::io::Result<()> {
    let limits = [
        (Resource::As, program.memory_limit.0),
        // This one ends it even if the node has been killed.
        (Resource::Cpu, program.time_limit.0.as_secs() + 1),
        (Resource::Fsize, 0),
        (Resource::Core, 0),
    ];
    for (resource, most) in limits {
        let most =
            Some(rustix::process::getrlimit(resource).maximum.map_or(most, |it| it.min(most)));
        prlimit(Some(pid), resource, Rlimit { current: most, maximum: most })?;
    }
    let _ = rustix::process::setpriority_process(Some(pid), NICENESS);
    Ok(())
}

async fn exchange(child: &mut Child, task: Task) -> Result<Vec<u8>, String> {
    async fn read(pipe: Option<impl AsyncRead + Unpin>, most: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Some(pipe) = pipe {
            let _ = pipe.take(most).read_to_end(&mut bytes).await;
        }
        bytes
    }
    let stdin = child.stdin.take();
    let feed = async move { stdin?.write_all(&task.input).await.ok() };
    let (_, output, complaint) = tokio::join!(
        feed,
        read(child.stdout.take(), task.most_output + 1),
        read(child.stderr.take(), 4096)
    );
    if output.len() as u64 > task.most_output {
        return Err("it wrote too much".into());
    }
    let status = child.wait().await.map_err(|error| error.to_string())?;
    let complaint = String::from_utf8_lossy(&complaint);
    let first_line = complaint.lines().next().unwrap_or_default();
    status.success().then_some(output).ok_or_else(|| format!("{status} {first_line}"))
}

/// The CPU time of all the children that this process has waited for.
pub(super) fn spent_by_children() -> Option<Duration> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // `cutime` and `cstime`, in hundredths of a second.
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(13).take(2);
    let ticks: Option<u64> = fields.map(|field| field.parse::<u64>().ok()).sum();
    Some(Duration::from_millis(10 * ticks?))
}
