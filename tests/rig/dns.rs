use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, OpCode, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record};

use super::PATIENCE;

/// Answers every name with one address and a TTL of zero, or with a failure.
pub struct Nameserver {
    address: SocketAddr,
    answer: Arc<Mutex<Option<IpAddr>>>,
}

impl Nameserver {
    pub fn start() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let server = Self {
            address: socket.local_addr().unwrap(),
            answer: Arc::default(),
        };
        let answer = Arc::clone(&server.answer);
        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while let Ok((length, peer)) = socket.recv_from(&mut buffer) {
                let request = Message::from_vec(&buffer[..length]).unwrap();
                let reply = reply(&request, *answer.lock().unwrap());
                socket.send_to(&reply.to_vec().unwrap(), peer).unwrap();
            }
        });
        server
    }

    pub fn answer(&self, ip: Option<IpAddr>) {
        *self.answer.lock().unwrap() = ip;
    }

    pub fn setting(&self) -> String {
        format!("dns.nameservers = ['{}']\n", self.address)
    }
}

fn reply(request: &Message, ip: Option<IpAddr>) -> Message {
    let query = &request.queries[0];
    let mut reply = Message::response(request.metadata.id, OpCode::Query);
    reply.add_query(query.clone());
    match ip.map(RData::from) {
        Some(data) if data.record_type() == query.query_type() => {
            reply.add_answer(Record::from_rdata(query.name().clone(), 0, data));
        }
        Some(_) => {}
        None => reply.metadata.response_code = ResponseCode::ServFail,
    }
    reply
}
