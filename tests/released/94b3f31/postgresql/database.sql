SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.aips (
    id bigint NOT NULL,
    provider_id text NOT NULL,
    version integer NOT NULL,
    uuid text NOT NULL,
    standing text NOT NULL,
    ip_type text,
    owner text,
    session text,
    request_id text,
    stored_at double precision,
    storages text,
    west double precision,
    south double precision,
    east double precision,
    north double precision,
    checked_at double precision,
    record bytea,
    deletion bytea,
    brief bytea,
    cell bigint,
    slot bigint,
    observed_from double precision,
    observed_to double precision,
    kept_until double precision,
    kept_size bigint
);
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.bodies (
    id bigint NOT NULL,
    body bytea NOT NULL
);
CREATE TABLE public.chains (
    id bigint NOT NULL,
    name text NOT NULL,
    paused boolean NOT NULL,
    stopped boolean NOT NULL,
    scanning boolean NOT NULL,
    run bigint NOT NULL,
    requested text,
    requested_session text,
    next_tick double precision,
    last_run double precision,
    problems bytea,
    shape text,
    stopped_at double precision,
    redescribing text,
    left_out bigint DEFAULT '0'::bigint NOT NULL,
    requested_scope text,
    expected text,
    reviewed_from double precision,
    reviewed_until double precision,
    stale_from double precision,
    stale_to double precision,
    stale_marks bigint DEFAULT '0'::bigint NOT NULL,
    is_unhealthy boolean DEFAULT false NOT NULL,
    lacks_coverage boolean DEFAULT true NOT NULL,
    longest_cover double precision DEFAULT '0'::double precision NOT NULL
);
CREATE SEQUENCE public.chains_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.chains_id_seq OWNED BY public.chains.id;
CREATE TABLE public.clearings (
    id bigint NOT NULL,
    folder text NOT NULL,
    product text,
    members bytea NOT NULL
);
CREATE SEQUENCE public.clearings_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.clearings_id_seq OWNED BY public.clearings.id;
CREATE TABLE public.coverage (
    product bigint NOT NULL,
    version bigint NOT NULL,
    chain bigint NOT NULL,
    start double precision NOT NULL,
    "end" double precision NOT NULL
);
CREATE TABLE public.damages (
    id bigint NOT NULL,
    aip bigint NOT NULL,
    urn text NOT NULL,
    owner text NOT NULL,
    storage text NOT NULL,
    key text NOT NULL,
    problem text NOT NULL,
    detail text NOT NULL,
    found_at double precision NOT NULL,
    retry_at double precision NOT NULL
);
CREATE SEQUENCE public.damages_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.damages_id_seq OWNED BY public.damages.id;
CREATE TABLE public.deliveries (
    recipient text NOT NULL,
    label text NOT NULL,
    due double precision NOT NULL,
    failures bigint NOT NULL,
    dropped bigint NOT NULL,
    error text,
    dropped_at double precision,
    told text NOT NULL
);
CREATE TABLE public.files (
    id bigint NOT NULL,
    chain text NOT NULL,
    kind text NOT NULL,
    root text NOT NULL,
    path text NOT NULL,
    size bigint NOT NULL,
    mtime_ns bigint NOT NULL,
    ctime_ns bigint NOT NULL,
    seen_at double precision NOT NULL,
    session text NOT NULL,
    state text NOT NULL,
    error text,
    due double precision,
    attempts integer NOT NULL,
    product text,
    checksum text,
    data_type text,
    mime_type text,
    width bigint,
    height bigint,
    removed boolean NOT NULL,
    outline text,
    findings bytea,
    inventory bytea,
    companions text,
    spent text,
    sample text
);
CREATE SEQUENCE public.files_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.files_id_seq OWNED BY public.files.id;
CREATE TABLE public.gaps (
    id bigint NOT NULL,
    chain bigint NOT NULL,
    start double precision NOT NULL,
    "end" double precision NOT NULL,
    sort text NOT NULL,
    reason text
);
CREATE SEQUENCE public.gaps_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.gaps_id_seq OWNED BY public.gaps.id;
CREATE TABLE public.history (
    id bigint NOT NULL,
    uuid text NOT NULL,
    version bigint NOT NULL,
    at double precision NOT NULL,
    event text NOT NULL,
    outcome text NOT NULL,
    actor text NOT NULL,
    detail text NOT NULL,
    storage text,
    key text,
    problem text,
    unwritten text
);
CREATE SEQUENCE public.history_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.history_id_seq OWNED BY public.history.id;
CREATE TABLE public.holdings (
    aip bigint NOT NULL,
    storage text NOT NULL,
    owner text NOT NULL,
    size bigint NOT NULL,
    is_whole boolean NOT NULL,
    seen_at double precision NOT NULL,
    intact_at double precision,
    is_offline boolean NOT NULL,
    claim text
);
CREATE TABLE public.labels (
    label text NOT NULL,
    stored_at double precision NOT NULL,
    aip bigint NOT NULL
);
CREATE TABLE public.long_calls (
    token text NOT NULL,
    chain text,
    plugin text NOT NULL,
    subject text NOT NULL,
    started double precision NOT NULL
);
CREATE TABLE public.messages (
    id bigint NOT NULL,
    topic text NOT NULL,
    received boolean NOT NULL,
    lane text NOT NULL,
    body bytea NOT NULL
);
CREATE SEQUENCE public.messages_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.messages_id_seq OWNED BY public.messages.id;
CREATE TABLE public.names (
    id bigint NOT NULL,
    text text NOT NULL
);
CREATE TABLE public.notices (
    id bigint NOT NULL,
    recipient text NOT NULL,
    token text NOT NULL,
    type text NOT NULL,
    chain text NOT NULL,
    cause text,
    data bytea NOT NULL,
    at double precision NOT NULL,
    due double precision NOT NULL,
    tries bigint NOT NULL
);
CREATE SEQUENCE public.notices_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.notices_id_seq OWNED BY public.notices.id;
CREATE TABLE public.products (
    id bigint NOT NULL,
    name text NOT NULL,
    chain text NOT NULL,
    session text NOT NULL,
    run bigint NOT NULL,
    state text NOT NULL,
    sip_state text NOT NULL,
    changed_at double precision NOT NULL,
    history text NOT NULL,
    error text,
    missing text,
    contents text NOT NULL,
    sent text NOT NULL,
    archived text NOT NULL,
    is_update boolean NOT NULL,
    request_id text,
    sent_at double precision,
    answer text,
    sip_id text,
    held_until double precision,
    due double precision,
    claim text,
    sip bytea,
    dropped_transitions bigint DEFAULT '0'::bigint NOT NULL,
    origin text,
    wanted_by text,
    is_redescribed boolean DEFAULT false NOT NULL,
    dismissal text,
    repeats text,
    observed_from double precision,
    observed_to double precision
);
CREATE SEQUENCE public.products_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.products_id_seq OWNED BY public.products.id;
CREATE TABLE public.removals (
    id bigint NOT NULL,
    storage text NOT NULL,
    key text NOT NULL,
    tombstone bytea,
    due double precision NOT NULL,
    uuid text,
    replaced_by bigint,
    reason text
);
CREATE SEQUENCE public.removals_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.removals_id_seq OWNED BY public.removals.id;
CREATE TABLE public.requests (
    id bigint NOT NULL,
    request_id text NOT NULL,
    digest text NOT NULL,
    provider_id text,
    owner text NOT NULL,
    session text NOT NULL,
    state text NOT NULL,
    created_at double precision NOT NULL,
    changed_at double precision NOT NULL,
    errors bytea,
    sip_id text,
    size bigint NOT NULL,
    trusted boolean NOT NULL,
    decision text,
    replaced boolean NOT NULL,
    claim text,
    failures bigint,
    retry_at double precision
);
CREATE TABLE public.rewrites (
    id bigint NOT NULL,
    uuid text NOT NULL,
    version bigint NOT NULL,
    storage text NOT NULL
);
CREATE SEQUENCE public.rewrites_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.rewrites_id_seq OWNED BY public.rewrites.id;
CREATE TABLE public.scan_paths (
    id bigint NOT NULL,
    chain text NOT NULL,
    kind text NOT NULL,
    path text NOT NULL,
    configured double precision,
    floor double precision,
    since double precision
);
CREATE SEQUENCE public.scan_paths_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.scan_paths_id_seq OWNED BY public.scan_paths.id;
CREATE TABLE public.services (
    token text NOT NULL,
    host text NOT NULL,
    pid bigint NOT NULL,
    roles text NOT NULL,
    started double precision NOT NULL
);
CREATE TABLE public.sessions (
    id bigint NOT NULL,
    chain text NOT NULL,
    name text NOT NULL,
    started double precision NOT NULL,
    scanned bigint NOT NULL,
    acquired bigint NOT NULL
);
CREATE SEQUENCE public.sessions_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.sessions_id_seq OWNED BY public.sessions.id;
CREATE TABLE public.storages (
    name text NOT NULL,
    marker_id text,
    serial bigint DEFAULT '0'::bigint NOT NULL,
    retired_at double precision
);
CREATE TABLE public.terms (
    term bytea NOT NULL,
    aip bigint NOT NULL
);
CREATE TABLE public.throughput (
    id bigint NOT NULL,
    chain text NOT NULL,
    minute bigint NOT NULL,
    products bigint NOT NULL,
    observed bigint DEFAULT '0'::bigint NOT NULL,
    delay double precision DEFAULT '0'::double precision NOT NULL,
    longest_delay double precision DEFAULT '0'::double precision NOT NULL
);
CREATE SEQUENCE public.throughput_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.throughput_id_seq OWNED BY public.throughput.id;
CREATE TABLE public.tracebacks (
    id bigint NOT NULL,
    subject text NOT NULL,
    text text NOT NULL
);
CREATE SEQUENCE public.tracebacks_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.tracebacks_id_seq OWNED BY public.tracebacks.id;
CREATE TABLE public.unindexed (
    id bigint NOT NULL
);
CREATE TABLE public.unsettled (
    id bigint NOT NULL,
    name text NOT NULL,
    homes text NOT NULL,
    provider_ids text NOT NULL,
    blocked text NOT NULL,
    is_void boolean NOT NULL,
    due double precision NOT NULL
);
CREATE SEQUENCE public.unsettled_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.unsettled_id_seq OWNED BY public.unsettled.id;
CREATE TABLE public.upkeep (
    storage text NOT NULL,
    audit_from double precision NOT NULL,
    write_from double precision NOT NULL,
    trouble text
);
ALTER TABLE ONLY public.chains ALTER COLUMN id SET DEFAULT nextval('public.chains_id_seq'::regclass);
ALTER TABLE ONLY public.clearings ALTER COLUMN id SET DEFAULT nextval('public.clearings_id_seq'::regclass);
ALTER TABLE ONLY public.damages ALTER COLUMN id SET DEFAULT nextval('public.damages_id_seq'::regclass);
ALTER TABLE ONLY public.files ALTER COLUMN id SET DEFAULT nextval('public.files_id_seq'::regclass);
ALTER TABLE ONLY public.gaps ALTER COLUMN id SET DEFAULT nextval('public.gaps_id_seq'::regclass);
ALTER TABLE ONLY public.history ALTER COLUMN id SET DEFAULT nextval('public.history_id_seq'::regclass);
ALTER TABLE ONLY public.messages ALTER COLUMN id SET DEFAULT nextval('public.messages_id_seq'::regclass);
ALTER TABLE ONLY public.notices ALTER COLUMN id SET DEFAULT nextval('public.notices_id_seq'::regclass);
ALTER TABLE ONLY public.products ALTER COLUMN id SET DEFAULT nextval('public.products_id_seq'::regclass);
ALTER TABLE ONLY public.removals ALTER COLUMN id SET DEFAULT nextval('public.removals_id_seq'::regclass);
ALTER TABLE ONLY public.rewrites ALTER COLUMN id SET DEFAULT nextval('public.rewrites_id_seq'::regclass);
ALTER TABLE ONLY public.scan_paths ALTER COLUMN id SET DEFAULT nextval('public.scan_paths_id_seq'::regclass);
ALTER TABLE ONLY public.sessions ALTER COLUMN id SET DEFAULT nextval('public.sessions_id_seq'::regclass);
ALTER TABLE ONLY public.throughput ALTER COLUMN id SET DEFAULT nextval('public.throughput_id_seq'::regclass);
ALTER TABLE ONLY public.tracebacks ALTER COLUMN id SET DEFAULT nextval('public.tracebacks_id_seq'::regclass);
ALTER TABLE ONLY public.unsettled ALTER COLUMN id SET DEFAULT nextval('public.unsettled_id_seq'::regclass);
INSERT INTO public.aips VALUES (4, '20240301.dat', 2, '5d196f60-fb6c-396c-ad01-9946fc308446', 'LATEST', 'DATA', 'daily', '2026-12-29T20:29:33.236Z', '01a2c37e-71b3-7021-82ed-83a810338fa1', 1798576173.57, '
Local
', NULL, NULL, NULL, NULL, NULL, '\x28b52ffd60f507d50f002658421e404fda01a48c3600fd90249432a127b7e02e3fc395647776e7298aa26b02390036003c0005060407160d8df2874efbd15939360765ff9a3dc85a35fd0c5e499d69d725bb1e61d7a1914a73a410c983e58c6c4026c3916188e05878c5185e675feab0671d36a98c13fbfdb63e41f42579aef2b4cb5c9362724c513ee02c4dd1f01c99d99edd2aea59948a94df38f15c090604028d72105b35247fd85365bae38177301e268d975536c8e9eeb9f039f68c74dbdccdcd16ac09dfc1f0d07080380f8d035134268e0a8909566dcb93583d1700e437192e7bff69731ef15ba6bc736f9273f7ac5efab4d2bf57086a7ecc622c755b5a4700058619c259a51536441c7c98c0384ca86322224fa8a1ce5430220a0a8a92c2e22002223806a9f612209120020e85180ec33802062664c6088ce0196390c0cc0c0d6da103382ed2e1edb2c257af2881883fb95f83101d5ffe61e08283620e343c993093982feddee0e147294306efaf1ef602992420f8f2c19dae9954951ea04a579411ddfed30809eae272382df7dc79f09dfd86eb3fa9769ed3aef892300416a51bc6cd72c5444503c04cfbaa023b0e8728ff6349926d42d89f01fca02fa96d0d823f71d85eb00c9503f1d41705909ea601fae240139d4de618360a806c75688c398cbee0828b71a02045316037f20571d817dd882f5a8c8eff5ae383594c7b01', NULL, NULL, NULL, 70428727936, 1709251200, 1709251200, NULL, NULL);
INSERT INTO public.aips VALUES (1, '20240301.dat', 1, '5d196f60-fb6c-396c-ad01-9946fc308446', 'DELETED', 'DATA', 'daily', '2026-12-29T20:29:28.788Z', '01a2c37e-6176-781b-8413-1c3759227d48', 1798576169.446, '
Local
', NULL, NULL, NULL, NULL, NULL, NULL, '\x28b52ffd6063052d0f0016d9461f504ddba8e97af19fb8374944f1801d422642787d0a496e4a4a5b087766a6d742003f003d00d8e970423e2de94a85c708219e7a503016c5209aa5344fbab389b9340d8526a2391c00b9382804d8423a4654179e8bcb04cf9378389bc668ec00681443f0f4505e06ad5998644282c984a912632785f698b1dae56b5577429a310c54956020a0e080004197bbddfb2bc414c6a9e5ae8298fba36ec76fc452a66fd2854711f551027f8e9f1dd9264cc4a21236c55851874916a6f7adf4bf773cdd33494c3813b4ec9b5266fbbdd4a656da57a3626a2dfeff1dc3755a4c1a1acb03c46a2c491507abb6d6cd93e59f2a9a54d9fb996ba3b68e943d3da67f6f766b3977972752a91e732dac503e2419a13e5dcfc8fde0317516bb9ec54a42a8718e8c0c8d84098a5390c2033002222408cdf40112e0511c43921c439114ca2823cc089431026aa20aa666aa03264a93b7b192d5374b6756455c6c909b23249075208291e9da8020346504df0524817796d407c0affb8842301df08b1fd85568dbd6766d50185deb3d0fb906219371248784c422856bce6603be9db5dced8949f3205a37d76617434012249593a9f17018863652dfe6b4df4abd19cf0a48494538274cce10ace193d9378a6e5960d5176a8efd9cab9ca1d7334a78dafa3bc117be98edc91b', NULL, NULL, 70428727936, 1709251200, 1709251200, 4908976173.607, 15);
INSERT INTO public.aips VALUES (2, '20240305.dat', 1, '3bb2275a-18fa-3393-accf-24dc5cb2f183', 'LATEST', 'DATA', 'daily', '2026-12-29T20:29:28.788Z', '01a2c37e-6176-7a36-838e-e28bca4ae913', 1798576169.446, '
Local
', NULL, NULL, NULL, NULL, NULL, '\x28b52ffd60f107bd0f0056d7401f404de206ec8b62b7947b906d02dae6e95c64a728c26d22b99292bca328ba2634003f0035000c472f4597b2b3df7ad3d4ea3ababaf060ff889bc8ac4dabb467846d2ed16c4414a1128652bdf1d498059fc167dc11f8e448f419c618b6b6d35a557aa7708b0e960587a3e141391c85491c8d3211d190e8b53897677ec7935a5b6663aa685743c4ffa6dd458b5d0c0599392010406030704011d89ed451cb9c34a59a2467926e8ba40ffa53cad280381a21eba5a949a3283cef29d4da39c2677e39167d51bb882ef1e976a2b6df0d15007ccc6dec1844ab8fea562da7c46799e596f08ebba1f68f9ea5dc1f4a8c399359e3c40590c0b8433847f20803443978bec533374fa8b1ce4c30230a0b8a9242b10130022238c6547b12007118029264180cc3608621098cc0208111188143468004c898311b2e36b420f349a1a2cbb37b8310168826190d6c6cf15dd8f98d8e250d09114475560d33a0b60067b8605da2079f4032120f7c757010b21fe19a1a200e8305b22ff84b296b9b1360e39c389afd51cffc9e37cca8e7b0337d64854e42a4681238a4296fd0783df9a42f824d01cc10e3a7820a874a769f1c126833338bcfc018f035ece9a1fa403c54b6505410c1b42c81339c625e9c754cf8b850646c697801800438d5021b3af07883653808f2ed39ecab6ec4d77d4657f96f4d96ec31eb2c2d', NULL, NULL, NULL, 70429073536, 1709596800, 1709596800, NULL, NULL);
INSERT INTO public.aips VALUES (3, '20240303.dat', 1, 'daa172c9-8db6-3d54-8107-9836ed40291e', 'LATEST', 'DATA', 'daily', '2026-12-29T20:29:28.788Z', '01a2c37e-6176-7f0f-8acb-8980d6e01d87', 1798576169.446, '
Local
', NULL, NULL, NULL, NULL, NULL, '\x28b52ffd60f107c50f005617411f604dd2019087805eb2e2d108494f5fdcf1256bb649cbc8a6d4085414c5c20135003e0036000c8923367e1ab1ec5cf3f23399a957dfc6ddcdcd32b24a8a8a9bcb1fe78214b245d7b4a4c5736ea5998b3e461fa30ea1af9c153d0ce9cf36b3ef0e9a2a85e235762c38240d0fc721399244d23826221a128e1658587975fa9b96d3a755a5d54d65539acebc0b460c05883820104060307040117d95282972972de3920661d1475cfadc9a3b3a1a1089af2547fa5e1ac7b16baeb30862aaf475df7176e81d291d1e7d3c472f7f0ff1061500a89fab31d5c1c7635ed78c315d564b2725825efcdd6fc9fcb983f451dee57fa5eb1d06486054216015acc2007118dbaec561b24fa8b1ce4c30230a0b8a9242b10130022238c6547b12007118029264180cc3608621098cc0208111188143468004c898311b2e36b420f349a1a2cbb37b8310168826190d6c6cf15dd8f98d8e250d09114475560d33a0b60067b8605da2079f4032120f7c757010b21fe19a1a200e8305b22ff84b296b9b1360e39c389afd51cffc9e37cca8e7b0337d64854e42a4681238a4296fd0783df9a42f824d01cc10e3a7820a874a769f1c126833338bcfc018f035ece9a1fa403c54b6505410c1b42c81339c625e9c754cf8b850646c697801800438d5021b3af07883653808f2ed39ecab6ec4d77d4657f96f4d96ec31eb2c2d', NULL, NULL, NULL, 70428900736, 1709424000, 1709424000, NULL, NULL);
INSERT INTO public.aips VALUES (5, 'tree.D', 1, '6b534457-4a55-317f-b538-86e68790c6c9', 'LATEST', 'DATA', 'stores', '2026-12-29T20:29:35.688Z', '01a2c37e-7b8c-7051-87da-92967e452714', 1798576176.151, '
Local
Cold
', NULL, NULL, NULL, NULL, NULL, '\x28b52ffd60280ce51200969a481e506bda0108830118880063614a1375c48a454292dd76378dbc44cccc0a063e0043003f0079bc9b02e8890541c059359266293bb7fbbb68f7d4b964412e69ed9f6c4c0f4dd2e4e3e3b8ee61587af4223d9296be636568025906f806ea0cf88eb3232f8dc5edf1d78c4f1bffa4c40d0034d23362a5a27628b3f098de3aeaedc95fbb0aa156992428100b8b5620486a40348803a351209012a3e19879d3cdaa853c212db45201c71c8ac61444491a0c88e3fca50de61bf4d7c2e620ebe6f93bed7dde302c1a0e08b2add46b5edd4716be3ac247ce481e612485024108324e08cde379c1aebf0f00cadbf96cae8909ad1f74f64f6b59e5d39599e4a71e193f74e55b4fb72da3d5d733a826c140d0138b26c901a1d08cc39d5d29f7d882e878b57220066ea8c19acc48523e29480730022220023245fa12e07114c7f0184321184231186208111022348a28c1228a8c283179eba4f469a69ceeaf8584c15c101f153676ac5cfa272871da4b4a6e7c391149b65b753e593239c573be589201d6efc91c69550c9a0e0c8a991cdac7e745108700742f2c39d6754c1bd5cf1af895e713faabf68657c5a57463422e300cc06b4bbc4c50dae728ddf2803ff90249380c0de1a1043c711caa972ec181dccdf2159ad85fb6a9327f968a8b3a93e9b1af062185c05098a8b9cc773c4f86a2ba90cc02d82e8cc96edb359400c0894d78069d8e792bb01ba0a209c10792bb4a30233ef3f37f49781dda9546b567be9789af885e4f160979cad802ac9f3a66827fed2992a8b3da2ea125a7fa9820916c1149a22406711273842b73f7ede5c74cc4372a4657f8b72601b35fdd02', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.alembic_version VALUES ('0013');
INSERT INTO public.chains VALUES (2, 'daily', false, false, false, 2, NULL, NULL, NULL, 1798576173.2362354, NULL, '12fdf8cf98bf7de9e6b6e03c', NULL, NULL, 0, NULL, '1d2f6495d7eebcd1bff34e47', 1709251200, 1709683200, NULL, NULL, 3, true, false, 0);
INSERT INTO public.chains VALUES (1, 'stores', false, false, false, 1, NULL, NULL, NULL, 1798576175.688038, NULL, '12fdf8cf98bf7de9e6b6e03c', NULL, NULL, 0, NULL, NULL, NULL, NULL, 1798576176.0127635, 1798576176.0127635, 1, true, false, 0);
INSERT INTO public.chains VALUES (3, 'far', false, false, false, 1, NULL, NULL, NULL, 1798576178.6359506, NULL, '12fdf8cf98bf7de9e6b6e03c', NULL, NULL, 0, NULL, NULL, NULL, NULL, NULL, NULL, 0, true, false, 0);
INSERT INTO public.coverage VALUES (1, 1, 2, 1709251200, 1709251200);
INSERT INTO public.coverage VALUES (2, 1, 2, 1709596800, 1709596800);
INSERT INTO public.coverage VALUES (3, 1, 2, 1709424000, 1709424000);
INSERT INTO public.coverage VALUES (1, 2, 2, 1709251200, 1709251200);
INSERT INTO public.coverage VALUES (4, 1, 1, 1798576176.0127635, 1798576176.0127635);
INSERT INTO public.damages VALUES (1, 5, 'URN:AIP:DATA:default:6b534457-4a55-317f-b538-86e68790c6c9:V1', 'stores', 'Cold', '2026/12/29/202936-cc0d18ce081b/files/tree.D/inner/leaf', 'altered', 'its MD5 is 6f948ab107368d9598d56ed16af623ec, not c729118f5f1d35c2f0c53d25f45be91b', 1798576177.3778193, 0);
INSERT INTO public.deliveries VALUES ('b5c07016e6de79800dea56ff', 'http://127.0.0.1:1', 1798576181.1406765, 2, 0, 'BadStatusLine: 220 pyftpdlib 2.2.0 ready.
', NULL, '[]');
INSERT INTO public.files VALUES (2, 'daily', 'data', '/srv/site/incoming/daily', '/srv/site/incoming/daily/20240305.dat', 15, 1780000000000000000, 1798576166818387086, 1798576168.863817, '2026-12-29T20:29:28.788Z', 'ACQUIRED', NULL, NULL, 0, '20240305.dat', '6c68dba8de4448828f73a8609b07188c', 'RAWDATA', 'text/plain', NULL, NULL, false, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.files VALUES (3, 'daily', 'data', '/srv/site/incoming/daily', '/srv/site/incoming/daily/20240303.dat', 15, 1780000000000000000, 1798576166818310933, 1798576168.863817, '2026-12-29T20:29:28.788Z', 'ACQUIRED', NULL, NULL, 0, '20240303.dat', '53c22944712be78d27b426cc3b6c32ee', 'RAWDATA', 'text/plain', NULL, NULL, false, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.files VALUES (1, 'daily', 'data', '/srv/site/incoming/daily', '/srv/site/incoming/daily/20240301.dat', 15, 1780000000000000000, 1798576166818225503, 1798576168.863817, '2026-12-29T20:29:28.788Z', 'SUPERSEDED', NULL, NULL, 0, '20240301.dat', 'fff15cada18c98b875ac8f5d63aefd54', 'RAWDATA', 'text/plain', NULL, NULL, false, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.files VALUES (4, 'daily', 'data', '/srv/site/incoming/daily', '/srv/site/incoming/daily/20240301.dat', 16, 1780000000000000000, 1798576172262008721, 1798576173.2940426, '2026-12-29T20:29:33.236Z', 'ACQUIRED', NULL, NULL, 0, '20240301.dat', '90990854e6d0cc6a6d11f62b645a9b3b', 'RAWDATA', 'text/plain', NULL, NULL, false, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.files VALUES (5, 'stores', 'data', '/srv/site/incoming/stores', '/srv/site/incoming/stores/tree.D', 9, 1780000000000000000, 1798576174767656237, 1798576175.739831, '2026-12-29T20:29:35.688Z', 'ACQUIRED', NULL, NULL, 0, 'tree.D', 'c7fdedcd7a08c4a5066b2173e0559fe7', 'RAWDATA', NULL, NULL, NULL, false, '181ee2bfb16adace5e5957dc', '\x5b322c302c5b5d2c6e756c6c5d', '\x28b52ffd6003005d0400d2481b1980356ec0d008ffbb9c2d99f935836db637295d8b18303db00745aa571cf58fd337d3a75d5df63b65aac3ad20ebd9efb1347bc63078c711780483b5810c49e139d5dad0b7d15db32ac4ae382debc39a6bac0b7e75f3bc8c38979f14279ac489080b2248ca0210068985c45a01090008641930ff7a088adac1860193e528b64d0e205c2f0cda6c04', NULL, NULL, NULL);
INSERT INTO public.files VALUES (6, 'far', 'data', 'ftp://sender@127.0.0.1:1/out', 'ftp://sender@127.0.0.1:1/out/download.dat', 16, 1780000000000000000, 1780000000000000000, 1798576178.7199583, '2026-12-29T20:29:38.635Z', 'ACQUIRED', NULL, NULL, 0, 'download.dat', '60978f55d4cc00c19744173ac00983f3', 'RAWDATA', 'text/plain', NULL, NULL, false, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.gaps VALUES (2, 2, 1709510400, 1709596800, 'missing', NULL);
INSERT INTO public.gaps VALUES (3, 2, 1709337600, 1709424000, 'accepted', 'a manoeuvre');
INSERT INTO public.gaps VALUES (4, 2, 1709337600, 1709424000, 'explained', 'a manoeuvre');
INSERT INTO public.history VALUES (1, '5d196f60-fb6c-396c-ad01-9946fc308446', 1, 1798576170.819, 'replication', 'success', 'operator@site', 'Copied 1 of its 1 files to Local.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (2, '3bb2275a-18fa-3393-accf-24dc5cb2f183', 1, 1798576170.819, 'replication', 'success', 'operator@site', 'Copied 1 of its 1 files to Local.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (3, 'daa172c9-8db6-3d54-8107-9836ed40291e', 1, 1798576170.819, 'replication', 'success', 'operator@site', 'Copied 1 of its 1 files to Local.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (4, '5d196f60-fb6c-396c-ad01-9946fc308446', 1, 1798576172.091, 'deaccession', 'success', 'operator@site', 'Old was retired.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (5, '3bb2275a-18fa-3393-accf-24dc5cb2f183', 1, 1798576172.096, 'deaccession', 'success', 'operator@site', 'Old was retired.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (6, 'daa172c9-8db6-3d54-8107-9836ed40291e', 1, 1798576172.101, 'deaccession', 'success', 'operator@site', 'Old was retired.', NULL, NULL, NULL, NULL);
INSERT INTO public.history VALUES (7, '6b534457-4a55-317f-b538-86e68790c6c9', 1, 1798576177.378, 'fixity check', 'failure', 'operator@site', '2026/12/29/202936-cc0d18ce081b/files/tree.D/inner/leaf is altered in Cold (its MD5 is 6f948ab107368d9598d56ed16af623ec, not c729118f5f1d35c2f0c53d25f45be91b).', 'Cold', '2026/12/29/202936-cc0d18ce081b/files/tree.D/inner/leaf', 'altered', NULL);
INSERT INTO public.holdings VALUES (5, 'Cold', 'stores', 9, true, 1798576177.3778193, NULL, false, NULL);
INSERT INTO public.holdings VALUES (2, 'Local', 'daily', 15, true, 1798576177.3778193, 1798576177.3778193, false, NULL);
INSERT INTO public.holdings VALUES (3, 'Local', 'daily', 15, true, 1798576177.3778193, 1798576177.3778193, false, NULL);
INSERT INTO public.holdings VALUES (4, 'Local', 'daily', 16, true, 1798576177.3778193, 1798576177.3778193, false, NULL);
INSERT INTO public.holdings VALUES (5, 'Local', 'stores', 9, true, 1798576177.3778193, 1798576177.3778193, false, NULL);
INSERT INTO public.names VALUES (2, '20240305.dat');
INSERT INTO public.names VALUES (3, '20240303.dat');
INSERT INTO public.names VALUES (4, '20240301.dat');
INSERT INTO public.names VALUES (5, 'tree.d
leaf
top');
INSERT INTO public.notices VALUES (1, 'b5c07016e6de79800dea56ff', 'msg_6a842feb777323a4dc960cb528239275', 'storage.damaged', 'stores', '05a375d004bed97615345f40', '\x28b52ffd20de5d040072c7181980a70e9a427f8fc4453c9742e28037921896a54eecd118612309853fff884e9b163ebec27de4f95212980d7e6591f7552071df3ecc10c3ccb029dc064683409b326f274cadfe5ebb4e7a5ba8723625875625844e7a2de741013a08fccfc3f8e68a080c00761b5e6306474fc275d605ce443694b240e23760c60caf9f0093578831c4b189daec06', 1798576177.3866968, 0, 2);
INSERT INTO public.products VALUES (2, '20240305.dat', 'daily', '2026-12-29T20:29:28.788Z', 1, 'FINISHED', 'INGESTED', 1798576169.5090203, '[[1798576169.189,"FINISHED","SCHEDULED","acquired 20240305.dat"],[1798576169.334,"FINISHED","SUBMITTED","request 01a2c37e-6176-7a36-838e-e28bca4ae913"],[1798576169.509,"FINISHED","INGESTED","URN:SIP:DATA:default:3bb2275a-18fa-3393-accf-24dc5cb2f183:V1"]]', NULL, '[]', '["60408ee5f0f64a925e8f9510"]', '["60408ee5f0f64a925e8f9510"]', '["60408ee5f0f64a925e8f9510"]', false, '01a2c37e-6176-7a36-838e-e28bca4ae913', 1798576169.3339784, 'INGESTED', 'URN:SIP:DATA:default:3bb2275a-18fa-3393-accf-24dc5cb2f183:V1', NULL, NULL, NULL, '\x28b52ffd6053014d04008285141b806b3aa8b766e6564a869a6c7226a11523b5bde5ee16891a22531dad3540616013948fe483519c42d88f2456045ecf94188e7e445cf4a9e8175bd76036f50ecd2212acd95b9e758eb1709ed480723222a31000ba60d60a800ad083de2350a0816280a9d9069db080228a13e3a168fe9d7400231c736932d6785dd8da449ae64407748b0c04', 0, '01a2c37e-6176-7a36-838e-e28bca4ae913', NULL, false, NULL, NULL, 1709596800, 1709596800);
INSERT INTO public.products VALUES (3, '20240303.dat', 'daily', '2026-12-29T20:29:28.788Z', 1, 'FINISHED', 'INGESTED', 1798576169.5090203, '[[1798576169.189,"FINISHED","SCHEDULED","acquired 20240303.dat"],[1798576169.334,"FINISHED","SUBMITTED","request 01a2c37e-6176-7f0f-8acb-8980d6e01d87"],[1798576169.509,"FINISHED","INGESTED","URN:SIP:DATA:default:daa172c9-8db6-3d54-8107-9836ed40291e:V1"]]', NULL, '[]', '["39a9c421ee3bcbdae0111e4b"]', '["39a9c421ee3bcbdae0111e4b"]', '["39a9c421ee3bcbdae0111e4b"]', false, '01a2c37e-6176-7f0f-8acb-8980d6e01d87', 1798576169.3339784, 'INGESTED', 'URN:SIP:DATA:default:daa172c9-8db6-3d54-8107-9836ed40291e:V1', NULL, NULL, NULL, '\x28b52ffd6053014d04008285141b704bdb90e898fc6113555bdaac5dff63605093946c89c955554f04ad358081805848348906511c3acccf4d2b77d375a93381e2f5a35407ff26ba06d207bb43d288c4267dbcb4728c85b21c2c9098a8c7071000ba60d60a800ad083de2350a0816280a9d9069db080228a13e3a168fe9d7400231c736932d6785dd8da449ae64407748b0c04', 0, '01a2c37e-6176-7f0f-8acb-8980d6e01d87', NULL, false, NULL, NULL, 1709424000, 1709424000);
INSERT INTO public.products VALUES (1, '20240301.dat', 'daily', '2026-12-29T20:29:33.236Z', 2, 'UPDATED', 'INGESTED', 1798576173.6413393, '[[1798576169.189,"FINISHED","SCHEDULED","acquired 20240301.dat"],[1798576169.334,"FINISHED","SUBMITTED","request 01a2c37e-6176-781b-8413-1c3759227d48"],[1798576169.509,"FINISHED","INGESTED","URN:SIP:DATA:default:5d196f60-fb6c-396c-ad01-9946fc308446:V1"],[1798576173.421,"UPDATED","SCHEDULED","acquired 20240301.dat"],[1798576173.491,"UPDATED","SUBMITTED","request 01a2c37e-71b3-7021-82ed-83a810338fa1"],[1798576173.641,"UPDATED","INGESTED","URN:SIP:DATA:default:5d196f60-fb6c-396c-ad01-9946fc308446:V2"]]', NULL, '[]', '["ae1869858da05d5a39e59c7e"]', '["ae1869858da05d5a39e59c7e"]', '["ae1869858da05d5a39e59c7e"]', true, '01a2c37e-71b3-7021-82ed-83a810338fa1', 1798576173.4914198, 'INGESTED', 'URN:SIP:DATA:default:5d196f60-fb6c-396c-ad01-9946fc308446:V2', NULL, NULL, NULL, '\x28b52ffd6053014d04008285141b704bdb90e898fc61135dab6d67fe55fd40cc521391eca8abaa8703ad354061f013f006dd208a4b5c68e9aa94eba401917393b1731e4909ae7abd06d2cb77481a916049dfb1b4728c85b22c07f0e8e9fc041000ba60d60a800ad083de2350a0816280a9d9069db080228a13e3a168fe9d7400231c736932d6785dd8da449ae64407748b0c04', 0, '01a2c37e-6176-781b-8413-1c3759227d48', NULL, false, NULL, NULL, 1709251200, 1709251200);
INSERT INTO public.products VALUES (4, 'tree.D', 'stores', '2026-12-29T20:29:35.688Z', 1, 'FINISHED', 'INGESTED', 1798576176.229982, '[[1798576175.923,"FINISHED","SCHEDULED","acquired tree.D"],[1798576176.013,"FINISHED","SUBMITTED","request 01a2c37e-7b8c-7051-87da-92967e452714"],[1798576176.23,"FINISHED","INGESTED","URN:SIP:DATA:default:6b534457-4a55-317f-b538-86e68790c6c9:V1"]]', NULL, '[]', '["6d34bc44900e80f31dab1c28"]', '["6d34bc44900e80f31dab1c28"]', '["6d34bc44900e80f31dab1c28"]', false, '01a2c37e-7b8c-7051-87da-92967e452714', 1798576176.0127635, 'INGESTED', 'URN:SIP:DATA:default:6b534457-4a55-317f-b538-86e68790c6c9:V1', NULL, NULL, NULL, '\x28b52ffd606202750500f206171980356e7d88ba80ec341e59db35c2a47b9f5e96a4c34cd02c308554fbc3a9c453d5d1d94cbaa820d24d62c5e909f28e04d528db86e6d5a8a30cb8613daa5c5f94b20631b6666c21ba46015b0384d9c27ecb21a1b9a73e0243777b011a001f5ba01039e4043f210113b700900b68de651b8ab0006b96343c201f509517e09a77f4891532524e6843829172717150347f4e1a30d1ccd0e0805f589168962d3631934d4da4654e7440b7c840', 0, '01a2c37e-7b8c-7051-87da-92967e452714', NULL, false, NULL, NULL, NULL, NULL);
INSERT INTO public.products VALUES (5, 'download.dat', 'far', '2026-12-29T20:29:38.635Z', 1, 'FINISHED', 'GENERATION_ERROR', 1798576178.9826853, '[[1798576178.875,"FINISHED","SCHEDULED","acquired download.dat"],[1798576178.983,"FINISHED","GENERATION_ERROR","plugin gate failed: RuntimeError: the gate is closed (plugins/gate.py:12)"]]', 'plugin gate failed: RuntimeError: the gate is closed (plugins/gate.py:12)', '[]', '["0bb1e67a7261c8e51fec7d7d"]', '[]', '[]', false, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, NULL, NULL, false, NULL, NULL, NULL, NULL);
INSERT INTO public.requests VALUES (2, '01a2c37e-6176-7a36-838e-e28bca4ae913', '81122a151d6865d68cf426a2a3a3b076', '20240305.dat', 'daily', '2026-12-29T20:29:28.788Z', 'SUCCESS', 1798576169.3651454, 1798576169.470096, NULL, 'URN:SIP:DATA:default:3bb2275a-18fa-3393-accf-24dc5cb2f183:V1', 80704, false, NULL, false, NULL, NULL, NULL);
INSERT INTO public.requests VALUES (3, '01a2c37e-6176-7f0f-8acb-8980d6e01d87', '5a1aaa59b02644452a0a174941f9ca58', '20240303.dat', 'daily', '2026-12-29T20:29:28.788Z', 'SUCCESS', 1798576169.3652835, 1798576169.470096, NULL, 'URN:SIP:DATA:default:daa172c9-8db6-3d54-8107-9836ed40291e:V1', 80704, false, NULL, false, NULL, NULL, NULL);
INSERT INTO public.requests VALUES (4, '01a2c37e-71b3-7021-82ed-83a810338fa1', '2b1934480ec5b5d83ecb61a01ed841e1', '20240301.dat', 'daily', '2026-12-29T20:29:33.236Z', 'SUCCESS', 1798576173.5177243, 1798576173.5929155, NULL, 'URN:SIP:DATA:default:5d196f60-fb6c-396c-ad01-9946fc308446:V2', 84544, false, NULL, false, NULL, NULL, NULL);
INSERT INTO public.requests VALUES (1, '01a2c37e-6176-781b-8413-1c3759227d48', 'f19884f99d4b552e76dbd4af9f0e8653', '20240301.dat', 'daily', '2026-12-29T20:29:28.788Z', 'DELETED', 1798576169.3586125, 1798576173.6233795, NULL, 'URN:SIP:DATA:default:5d196f60-fb6c-396c-ad01-9946fc308446:V1', 80704, false, NULL, false, NULL, NULL, NULL);
INSERT INTO public.requests VALUES (5, '01a2c37e-7b8c-7051-87da-92967e452714', '96fdc163953639d7288b88f882a10367', 'tree.D', 'stores', '2026-12-29T20:29:35.688Z', 'SUCCESS', 1798576176.036951, 1798576176.200323, NULL, 'URN:SIP:DATA:default:6b534457-4a55-317f-b538-86e68790c6c9:V1', 102208, false, NULL, false, NULL, NULL, NULL);
INSERT INTO public.scan_paths VALUES (1, 'daily', 'data', '/srv/site/incoming/daily', NULL, NULL, 1780000000);
INSERT INTO public.scan_paths VALUES (2, 'stores', 'data', '/srv/site/incoming/stores', NULL, NULL, 1780000000);
INSERT INTO public.scan_paths VALUES (3, 'far', 'data', 'ftp://sender@127.0.0.1:1/out', NULL, NULL, 1780000000);
INSERT INTO public.sessions VALUES (1, 'daily', '2026-12-29T20:29:28.788Z', 1798576168.788993, 3, 3);
INSERT INTO public.sessions VALUES (2, 'daily', '2026-12-29T20:29:33.236Z', 1798576173.2362354, 1, 1);
INSERT INTO public.sessions VALUES (3, 'stores', '2026-12-29T20:29:35.688Z', 1798576175.688038, 1, 1);
INSERT INTO public.sessions VALUES (4, 'far', '2026-12-29T20:29:38.635Z', 1798576178.6359506, 1, 1);
INSERT INTO public.storages VALUES ('Old', '49fc51bf10a114fa', 4, 1798576172.224011);
INSERT INTO public.storages VALUES ('Local', 'a3dfa1c0c75b4513', 8, NULL);
INSERT INTO public.storages VALUES ('Cold', 'c62da45adf79bab0', 2, NULL);
INSERT INTO public.terms VALUES ('\x249b7a673a8b64c1d978ef60000000', 3);
INSERT INTO public.terms VALUES ('\x249b7a673a8b64c1d9799820000000', 2);
INSERT INTO public.terms VALUES ('\x249b7a673a8b64c1d97846a0000000', 4);
INSERT INTO public.throughput VALUES (2, 'daily', 29976269, 4, 4, 356781482.1684003, 89324973.6413393);
INSERT INTO public.throughput VALUES (3, 'stores', 29976269, 1, 0, 0, 0);
INSERT INTO public.tracebacks VALUES (1, 'dd1e367c30e53d7eb49f3c0e', 'Traceback (most recent call last):
  File "/srv/site/plugins/gate.py", line 12, in generate_sip
    raise RuntimeError("the gate is closed")
RuntimeError: the gate is closed
');
SELECT pg_catalog.setval('public.chains_id_seq', 3, true);
SELECT pg_catalog.setval('public.clearings_id_seq', 1, false);
SELECT pg_catalog.setval('public.damages_id_seq', 1, true);
SELECT pg_catalog.setval('public.files_id_seq', 6, true);
SELECT pg_catalog.setval('public.gaps_id_seq', 4, true);
SELECT pg_catalog.setval('public.history_id_seq', 7, true);
SELECT pg_catalog.setval('public.messages_id_seq', 11, true);
SELECT pg_catalog.setval('public.notices_id_seq', 1, true);
SELECT pg_catalog.setval('public.products_id_seq', 5, true);
SELECT pg_catalog.setval('public.removals_id_seq', 1, true);
SELECT pg_catalog.setval('public.rewrites_id_seq', 9, true);
SELECT pg_catalog.setval('public.scan_paths_id_seq', 3, true);
SELECT pg_catalog.setval('public.sessions_id_seq', 4, true);
SELECT pg_catalog.setval('public.throughput_id_seq', 3, true);
SELECT pg_catalog.setval('public.tracebacks_id_seq', 1, true);
SELECT pg_catalog.setval('public.unsettled_id_seq', 1, false);
ALTER TABLE ONLY public.aips
    ADD CONSTRAINT aips_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.bodies
    ADD CONSTRAINT bodies_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.chains
    ADD CONSTRAINT chains_name_key UNIQUE (name);
ALTER TABLE ONLY public.chains
    ADD CONSTRAINT chains_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.clearings
    ADD CONSTRAINT clearings_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.coverage
    ADD CONSTRAINT coverage_pkey PRIMARY KEY (product, version);
ALTER TABLE ONLY public.damages
    ADD CONSTRAINT damages_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY (recipient);
ALTER TABLE ONLY public.files
    ADD CONSTRAINT files_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.gaps
    ADD CONSTRAINT gaps_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.history
    ADD CONSTRAINT history_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.holdings
    ADD CONSTRAINT holdings_pkey PRIMARY KEY (aip, storage);
ALTER TABLE ONLY public.labels
    ADD CONSTRAINT labels_pkey PRIMARY KEY (label, stored_at, aip);
ALTER TABLE ONLY public.long_calls
    ADD CONSTRAINT long_calls_pkey PRIMARY KEY (token);
ALTER TABLE ONLY public.messages
    ADD CONSTRAINT messages_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.names
    ADD CONSTRAINT names_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.notices
    ADD CONSTRAINT notices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.products
    ADD CONSTRAINT products_name_key UNIQUE (name);
ALTER TABLE ONLY public.products
    ADD CONSTRAINT products_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.removals
    ADD CONSTRAINT removals_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.requests
    ADD CONSTRAINT requests_request_id_key UNIQUE (request_id);
ALTER TABLE ONLY public.rewrites
    ADD CONSTRAINT rewrites_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.scan_paths
    ADD CONSTRAINT scan_paths_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.services
    ADD CONSTRAINT services_pkey PRIMARY KEY (token);
ALTER TABLE ONLY public.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.storages
    ADD CONSTRAINT storages_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.terms
    ADD CONSTRAINT terms_pkey PRIMARY KEY (term, aip);
ALTER TABLE ONLY public.throughput
    ADD CONSTRAINT throughput_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tracebacks
    ADD CONSTRAINT tracebacks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.unindexed
    ADD CONSTRAINT unindexed_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.unsettled
    ADD CONSTRAINT unsettled_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.upkeep
    ADD CONSTRAINT upkeep_pkey PRIMARY KEY (storage);
CREATE INDEX aips_by_date ON public.aips USING btree (stored_at, standing);
CREATE INDEX aips_by_owner ON public.aips USING btree (owner, stored_at, standing);
CREATE INDEX aips_by_period ON public.aips USING btree (slot, observed_from, observed_to, id) WHERE (slot IS NOT NULL);
CREATE INDEX aips_by_place ON public.aips USING btree (cell, south, north, west, east, id) WHERE (cell IS NOT NULL);
CREATE UNIQUE INDEX aips_by_provider ON public.aips USING btree (provider_id, version);
CREATE INDEX aips_by_session ON public.aips USING btree (session, stored_at, standing);
CREATE INDEX aips_by_time ON public.aips USING btree (COALESCE(observed_from, stored_at), provider_id, standing, owner);
CREATE INDEX aips_by_uuid ON public.aips USING btree (uuid);
CREATE INDEX aips_kept ON public.aips USING btree (kept_until) WHERE (kept_until IS NOT NULL);
CREATE INDEX clearings_of_folder ON public.clearings USING btree (folder);
CREATE INDEX coverage_by_end ON public.coverage USING btree (chain, "end", start);
CREATE INDEX damages_of_aip ON public.damages USING btree (aip);
CREATE INDEX files_by_path ON public.files USING hash (path);
CREATE INDEX files_by_state ON public.files USING btree (chain, state, id);
CREATE INDEX files_due ON public.files USING btree (chain, due) WHERE (due IS NOT NULL);
CREATE INDEX files_of_product ON public.files USING btree (product);
CREATE INDEX gaps_by_end ON public.gaps USING btree (chain, sort, "end");
CREATE INDEX history_of_version ON public.history USING btree (uuid, version);
CREATE INDEX history_unwritten ON public.history USING btree (unwritten) WHERE (unwritten IS NOT NULL);
CREATE INDEX holdings_claimed ON public.holdings USING btree (claim) WHERE (claim IS NOT NULL);
CREATE INDEX holdings_in_turn ON public.holdings USING btree (storage, seen_at);
CREATE INDEX messages_in_turn ON public.messages USING btree (topic, received, lane, id);
CREATE INDEX notices_in_turn ON public.notices USING btree (recipient, id);
CREATE INDEX products_by_request ON public.products USING btree (request_id) WHERE (request_id IS NOT NULL);
CREATE INDEX products_by_state ON public.products USING btree (chain, sip_state, state);
CREATE INDEX products_claimed ON public.products USING btree (claim) WHERE (claim IS NOT NULL);
CREATE INDEX products_due ON public.products USING btree (chain, sip_state, due) WHERE (due IS NOT NULL);
CREATE INDEX products_failed ON public.products USING btree (chain, id) WHERE (error IS NOT NULL);
CREATE INDEX products_of_run ON public.products USING btree (chain, run);
CREATE INDEX products_of_session ON public.products USING btree (chain, session);
CREATE INDEX products_repeating ON public.products USING btree (repeats) WHERE (repeats IS NOT NULL);
CREATE INDEX requests_claimed ON public.requests USING btree (claim) WHERE (claim IS NOT NULL);
CREATE INDEX requests_due ON public.requests USING btree (retry_at) WHERE (retry_at IS NOT NULL);
CREATE INDEX requests_in_turn ON public.requests USING btree (state, replaced, owner, id);
CREATE INDEX requests_of_provider ON public.requests USING btree (provider_id);
CREATE INDEX rewrites_of_storage ON public.rewrites USING btree (storage, id);
CREATE INDEX scan_paths_of_chain ON public.scan_paths USING btree (chain);
CREATE UNIQUE INDEX sessions_by_name ON public.sessions USING btree (chain, name);
CREATE INDEX sessions_in_order ON public.sessions USING btree (chain, id);
CREATE INDEX throughput_by_minute ON public.throughput USING btree (minute);
