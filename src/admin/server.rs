//! Accepts admin connections, within bounds of number and time.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::{error, info};

use super::error::ApiError;
use super::events::Streaming;
use super::guard;
use crate::control::{AdminPort, Handle, View};
use crate::log::throttled;

/// Also how long a connection may be idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 128 * 1024;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

/// Dropping it closes the connection.
struct Visitor {
    task: AbortHandle,
    is_subscriber: Arc<AtomicBool>,
}

/// A new address or token closes every connection, so none keeps rights that are gone.
pub async fn follow(daemon: &Handle, routes: Router) {
    let mut views = daemon.views.clone();
    loop {
        let port = views.borrow().admin.clone();
        let serve = async {
            if let Some(port) = &port
                && let Err(error) = serve(port, routes.clone(), daemon.budget.admin_clients()).await
            {
                error!(%error, "cannot serve the admin API");
            }
            std::future::pending().await
        };
        let has_changed = |view: &Arc<View>| {
            view.admin.as_ref().map(Arc::as_ptr) != port.as_ref().map(Arc::as_ptr)
        };
        tokio::select! {
            biased;
            changed = views.wait_for(has_changed) => if changed.is_err() { return },
            () = serve => {}
        }
    }
}

async fn serve(port: &AdminPort, routes: Router, most: usize) -> io::Result<()> {
    let listener = TcpListener::from_std(port.socket.try_clone()?.into())?;
    let routes = routes.layer(from_fn_with_state(port.token, guard::check));
    info!(address = %port.local_address(), "admin API and dashboard");
    let mut visitors = VecDeque::<Visitor>::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                visitors.retain(|visitor| !visitor.task.is_finished());
                // Refusing the newcomer would let a few silent clients fail every liveness probe.
                if visitors.len() >= most
                    && let Some(oldest) = visitors
                        .iter()
                        .position(|visitor| !visitor.is_subscriber.load(Relaxed))
                {
                    visitors.remove(oldest);
                }
                visitors.push_back(Visitor::start(stream, routes.clone()));
                tokio::task::yield_now().await;
            }
            Err(error) => {
                throttled!(warn, %error, "cannot accept an admin connection");
                sleep(SHORTAGE_PAUSE).await;
            }
        }
    }
}

impl Visitor {
    fn start(stream: TcpStream, routes: Router) -> Self {
        let (routes, is_subscriber) = (
            TowerToHyperService::new(routes),
            Arc::<AtomicBool>::default(),
        );
        let flag = Arc::clone(&is_subscriber);
        let service = service_fn(move |request| {
            let (answer, flag) = (
                timeout(ANSWER_TIMEOUT, routes.call(request)),
                Arc::clone(&flag),
            );
            async move {
                let late = |_| {
                    Ok(ApiError::new(
                        StatusCode::SERVICE_UNAVAILABLE,
                        "the answer took over a minute",
                    )
                    .into_response())
                };
                let response = answer.await.unwrap_or_else(late);
                response.inspect(|response| {
                    flag.store(response.extensions().get::<Streaming>().is_some(), Relaxed)
                })
            }
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        Self {
            task: spawn_local(connection).abort_handle(),
            is_subscriber,
        }
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        self.task.abort();
    }
}
